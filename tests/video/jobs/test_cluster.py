"""A real Dask scheduler and worker processes, on loopback."""

import dataclasses
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import closing
from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace

import pytest

from mtu_video._command.meter import Meter
from mtu_video._jobs.pipeline import BEGINNING, END, Span
from mtu_video._jobs.segments import SegmentWriter
from mtu_video._workers.spans import divided
from mtu_weights import shipped_model
from support.jobs import assert_alike, footage, resumed_from
from support.media import make_video, samples, write_frames
from support.stillness import bursts
from support.tools import need_module

MTU_RUN = (sys.executable, "-c", "from mtu_video._scripts import run; run()")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    need_module("distributed")
    import dask.config
    from distributed import Client, LocalCluster

    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            local_directory=str(tmp_path_factory.mktemp("dask")),
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def on_cluster(client):
    client.wait_for_workers(2, timeout=120)
    return "--cluster", client.scheduler.address, "--threads", 1


def _writes_a_later_span(process):
    names = [Path(file.path).name for file in process.open_files()]
    return any(name.endswith(".segment") and not name.startswith("-") for name in names)


def interrupt_at_the_first_frames(patches):
    def advance(meter, frames):
        if frames:
            os.kill(os.getpid(), signal.SIGINT)

    patches.setattr(Meter, "advance", advance)


def engines_loaded(client):
    return len(client.get_events("mtu-engines"))


@pytest.mark.slow
def test_many_videos_spread_over_workers_that_load_once(unchanged, client, on_cluster):
    names = [make_video(f"{name}.mp4", rate=25, seconds=2) for name in "abcd"]
    Path("bad.mp4").write_text("hello")
    before = engines_loaded(client)
    outcome = unchanged("bad.mp4", *names, "-o", "out", "--lossless", *on_cluster, ok=False)
    outcome.assert_refused("4 of 5")
    assert all(samples(f"out/{name}") == samples(name) for name in names)
    assert engines_loaded(client) - before == 2


@pytest.mark.slow
def test_a_worker_that_dies_costs_only_its_segment(command, client, on_cluster):
    def die_in_the_middle():
        real, calls = SegmentWriter.write, iter(range(1, 10**6))

        def write(*arguments):
            if next(calls) == 40:
                os.kill(os.getpid(), signal.SIGKILL)
            real(*arguments)

        SegmentWriter.write = write

    arguments = (footage("in.mp4", 130), "--lossless", "--preset", "veryfast", "-o")
    command("run", *arguments, "whole.mp4", "--threads", 1)
    doomed = min(client.nthreads())
    client.run(die_in_the_middle, workers=[doomed])
    report = json.loads(command("run", *arguments, "out.mp4", *on_cluster, "--json").out)
    assert report["device"] == "cpu" and report["stages"]["model"] > 0
    assert doomed not in client.nthreads()
    assert_alike("out.mp4", "whole.mp4")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("field", "value", "words"),
    [
        ("first_file", Path("/nowhere/in.mp4"), "cannot see the input"),
        ("content_digest", "other", "has another file"),
        ("model_digest", "other", "has another model"),
        ("software", "mtu-deblur 0.0", "not mtu-deblur 0.0"),
        ("names_digest", "other", "other images"),
        ("encoder", "other", "other headers"),
        ("permit", Path("/nowhere/work/run"), "cannot write"),
    ],
)
def test_a_worker_that_differs_is_named(unchanged, on_cluster, monkeypatch, field, value, words):
    from mtu_video._workers.cluster import ClusterRunner

    real = ClusterRunner._remote
    monkeypatch.setattr(
        ClusterRunner, "_remote", lambda *given: dataclasses.replace(real(*given), **{field: value})
    )
    outcome = unchanged(make_video("in.mp4"), *on_cluster, ok=False)
    outcome.assert_refused("Worker ", "tcp://127.0.0.1", words)
    assert os.listdir() == ["in.mp4"]


@pytest.mark.slow
def test_a_worker_of_another_release_is_named(unchanged, on_cluster, monkeypatch):
    monkeypatch.setattr("mtu_video._workers.cluster.__version__", "9.9")
    unchanged(make_video("in.mp4"), *on_cluster, ok=False).assert_refused("Worker ", "Install 9.9")


@pytest.mark.slow
def test_a_lost_scheduler_fails_every_video_by_name(unchanged, on_cluster, monkeypatch):
    from mtu_video._workers.cluster import ClusterRunner

    monkeypatch.setattr(ClusterRunner, "_submit", lambda runner: runner._client.close())
    outcome = unchanged(make_video("a.mp4"), make_video("b.mp4"), *on_cluster, ok=False)
    outcome.assert_refused("2 failed")
    assert outcome.err.count("scheduler was lost") == 2


@pytest.mark.slow
def test_workers_heed_a_stop(unchanged, client, on_cluster, monkeypatch):
    def wait_for_the_stop():
        from mtu_video._workers.worker import _Reporter

        def count(reporter, frames, real=_Reporter.count):
            real(reporter, frames)
            while reporter._job.permit.exists():
                time.sleep(0.01)
            reporter._stop.wait(5)

        _Reporter.count, _Reporter.real_count = count, _Reporter.count

    def undo():
        from mtu_video._workers.worker import _Reporter

        _Reporter.count = _Reporter.real_count

    arguments = (make_video("in.mp4", rate=25, seconds=8), "-o", "out.mkv", "--codec", "ffv1")
    client.run(wait_for_the_stop)
    with monkeypatch.context() as patches:
        interrupt_at_the_first_frames(patches)
        status = unchanged(*arguments, *on_cluster, ok=False).status
    client.run(undo)
    assert status == 130 and 0 < resumed_from(unchanged(*arguments).err) < 20


@pytest.mark.slow
def test_a_worker_that_is_frozen_from_the_start_does_not_block_ctrl_c(
    unchanged, client, on_cluster, monkeypatch
):
    from mtu_video._workers import cluster

    def remote(*arguments, real=cluster.ClusterRunner._remote):
        os.kill(frozen, signal.SIGSTOP)
        os.kill(os.getpid(), signal.SIGINT)
        return real(*arguments)

    frozen = min(client.run(os.getpid).values())
    monkeypatch.setattr(cluster.ClusterRunner, "_remote", remote)
    monkeypatch.setattr(cluster, "_CHECK_SECONDS", None)
    try:
        assert unchanged(make_video("in.mp4"), *on_cluster, ok=False).status == 130
    finally:
        os.kill(frozen, signal.SIGCONT)


@pytest.mark.slow
def test_an_adaptive_cluster_grows_from_nothing(unchanged, tmp_path):
    need_module("distributed")
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        processes=False,
        host="127.0.0.1",
        protocol="tcp",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=str(tmp_path / "dask"),
    ) as cluster:
        adaptive = cluster.adapt(maximum=3, interval="50ms", target_duration="10ms")
        name = make_video("in.mp4", rate=25, seconds=10)
        unchanged(name, "--lossless", "--cluster", cluster.scheduler_address)
        assert max(entry.get("n", 0) for _, entry in adaptive.log) == 3
    assert samples("in.deblurred.mp4") == samples(name)


@pytest.mark.slow
def test_a_worker_opens_a_video_once_for_all_its_spans(unchanged, client, on_cluster, monkeypatch):
    def count_openings():
        from mtu_video._workers import worker

        def opening(*arguments, real=worker._open):
            worker.get_worker().log_event("openings", 1)
            return real(*arguments)

        worker._open = opening

    client.run(count_openings)
    monkeypatch.setattr("mtu_video._workers.spans._USUAL", 48)
    name = make_video("in.ts", "-c:v", "libx264", "-g", 10, rate=25, seconds=14)
    unchanged(name, "-o", "out.mkv", "--codec", "ffv1", *on_cluster)
    assert samples("out.mkv") == samples(name) and 0 < len(client.get_events("openings")) <= 2


@pytest.mark.slow
def test_our_own_cluster_refuses_a_client_without_its_credentials():
    need_module("distributed")
    from distributed import Client, Security

    from mtu_video._workers.scheduler import Scheduler

    with closing(Scheduler(1, None)) as ours:
        ((worker, facts),) = ours.client.scheduler_info()["workers"].items()
        scheduler = ours.client.scheduler.address
        assert all(a.startswith("tls://127.0.0.1:") for a in (scheduler, worker, facts["nanny"]))
        assert ours.client.submit(abs, -1).result() == 1
        # This one trusts the scheduler, so only the scheduler can be the one to refuse.
        stranger = Security.temporary()
        stranger.tls_ca_file = ours.client.security.tls_ca_file
        for address, security in ((scheduler, stranger), (scheduler.replace("tls", "tcp"), None)):
            with pytest.raises(OSError):
                Client(address, security=security, timeout=1, set_as_default=False)


def test_an_address_that_is_none_is_refused(unchanged):
    need_module("distributed")
    for address in ("", "nonsense://127.0.0.1"):
        unchanged(make_video("in.mp4"), "--cluster", address, ok=False).assert_refused("scheduler")


def test_without_dask_the_extra_is_named(unchanged, monkeypatch):
    monkeypatch.delitem(sys.modules, "mtu_video._workers.cluster", raising=False)
    monkeypatch.setitem(sys.modules, "distributed", None)
    unchanged(make_video("in.mp4"), "--jobs", 2, ok=False).assert_refused("[cluster]")


@pytest.mark.slow
def test_local_workers_listen_on_loopback_and_ctrl_c_ends_even_a_frozen_one(
    unchanged, identity_onnx
):
    need_module("distributed")
    import psutil

    arguments = (make_video("in.mp4", rate=100, seconds=40), "-o", "out.mkv", "--codec", "ffv1")
    line = [*MTU_RUN, identity_onnx, *arguments, "--jobs", "2"]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True, start_new_session=True) as run:
        while run.poll() is None and (
            sum(p.stat().st_size > 0 for p in Path().glob("*progress/work-*/*.segment")) < 2
        ):
            time.sleep(0.02)
        os.killpg(run.pid, signal.SIGSTOP)  # The job must not end while its sockets are listed.
        family = [psutil.Process(run.pid), *psutil.Process(run.pid).children(recursive=True)]
        hosts = {link.laddr.ip for process in family for link in process.net_connections()}
        os.killpg(run.pid, signal.SIGINT)
        frozen = next(p for p in family if _writes_a_later_span(p))
        for process in set(family) - {frozen}:
            process.resume()
        told = run.stderr.read()
    assert not frozen.is_running()
    assert hosts == {"127.0.0.1"} and run.returncode == 130
    assert "out.partial.mkv" in told and "Traceback" not in told
    assert resumed_from(unchanged(*arguments).err) > 0 and samples("out.mkv") == samples("in.mp4")


def lasting(frames):
    return SimpleNamespace(
        first=SimpleNamespace(pts=0), last_tick=lambda: frames, time_base=Fraction(1, 25), rate=25
    )


@pytest.mark.parametrize("may_grow", [False, True])
def test_the_frames_before_the_spans_grow_only_as_the_length_does(may_grow):
    def passed(frames):
        return sum(s.start for s in divided([Span()], lasting(frames), 4, may_grow=may_grow)[1:])

    assert passed(3_000_000) < 10.1 * passed(300_000)


@pytest.mark.parametrize(
    ("frames", "workers", "count"), [(40, 8, 1), (200, 2, 2), (200, 8, 4), (5000, 2, 6)]
)
def test_spans_are_few_even_and_cover_everything(frames, workers, count):
    source = lasting(frames)
    edges = [BEGINNING, *(16 + (frames - 16) * index // count for index in range(1, count)), END]
    assert divided([Span()], source, workers) == list(map(Span, edges, edges[1:]))


@pytest.mark.slow
def test_workers_skip_the_same_still_frames_with_the_chosen_stacks(command, on_cluster):
    frames = bursts("." * 54 + "x" * 12 + "." * 54, 32, 48)  # The spans meet within the motion.
    video = write_frames("in.mkv", frames, "-c:v", "ffv1", "-pix_fmt", "yuv420p")
    arguments = (video, "--lossless", "--skip-still")
    command("run", shipped_model(1), *arguments, "-o", "whole.mkv", "--threads", 1)
    outcome = command("run", *arguments, "--stacks", 1, "-o", "out.mkv", *on_cluster, "--json")
    assert json.loads(outcome.out)["skipped_frames"] == len(frames) - 17
    assert_alike("out.mkv", "whole.mkv")
