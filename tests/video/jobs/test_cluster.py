"""A real Dask scheduler and worker processes, on loopback."""

import dataclasses
import os
import signal
import subprocess
import sys
import time
from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace

import pytest

from mtu_video._jobs.pipeline import BEGINNING, END, Span
from mtu_video._jobs.segments import SegmentWriter
from mtu_video._workers.spans import divided
from support.jobs import assert_alike, footage, resumed_from
from support.media import make_video, samples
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


def engines_loaded(client):
    return len(client.get_events("mtu-engines"))


def test_many_videos_spread_over_workers_that_load_once(unchanged, client, on_cluster):
    names = [make_video(f"{name}.mp4", rate=25, seconds=2) for name in "abcd"]
    Path("bad.mp4").write_text("hello")
    before = engines_loaded(client)
    outcome = unchanged("bad.mp4", *names, "-o", "out", "--lossless", *on_cluster, ok=False)
    outcome.assert_refused("4 of 5")
    assert all(samples(f"out/{name}") == samples(name) for name in names)
    assert engines_loaded(client) - before == 2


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
    command("run", *arguments, "out.mp4", *on_cluster)
    assert doomed not in client.nthreads()
    assert_alike("out.mp4", "whole.mp4")


@pytest.mark.parametrize(
    ("field", "value", "words"),
    [
        ("first_file", Path("/nowhere/in.mp4"), "cannot see the input"),
        ("content_digest", "other", "has another file"),
        ("model_digest", "other", "has another model"),
        ("software", "mtu-deblur 0.0", "not mtu-deblur 0.0"),
        ("permit", Path("/nowhere/work/run"), "cannot write"),
    ],
)
def test_a_worker_that_differs_is_named(unchanged, on_cluster, monkeypatch, field, value, words):
    from mtu_video._workers.cluster import ClusterRunner

    real = ClusterRunner._order
    monkeypatch.setattr(
        ClusterRunner, "_order", lambda *given: dataclasses.replace(real(*given), **{field: value})
    )
    outcome = unchanged(make_video("in.mp4"), *on_cluster, ok=False)
    outcome.assert_refused("Worker ", "tcp://127.0.0.1", words)
    assert os.listdir() == ["in.mp4"]


def test_a_worker_of_another_release_is_named(unchanged, on_cluster, monkeypatch):
    monkeypatch.setattr("mtu_video._workers.cluster.__version__", "9.9")
    unchanged(make_video("in.mp4"), *on_cluster, ok=False).assert_refused("Worker ", "Install 9.9")


def test_a_lost_scheduler_fails_every_video_by_name(unchanged, on_cluster, monkeypatch):
    from mtu_video._workers.cluster import ClusterRunner

    monkeypatch.setattr(ClusterRunner, "_submit", lambda runner: runner._client.close())
    outcome = unchanged(make_video("a.mp4"), make_video("b.mp4"), *on_cluster, ok=False)
    outcome.assert_refused("2 failed")
    assert outcome.err.count("scheduler was lost") == 2


def test_an_address_that_is_none_is_refused(unchanged):
    need_module("distributed")
    for address in ("", "nonsense://127.0.0.1"):
        unchanged(make_video("in.mp4"), "--cluster", address, ok=False).assert_refused("scheduler")


def test_without_dask_the_extra_is_named(unchanged, monkeypatch):
    monkeypatch.delitem(sys.modules, "mtu_video._workers.cluster", raising=False)
    monkeypatch.setitem(sys.modules, "distributed", None)
    unchanged(make_video("in.mp4"), "--jobs", 2, ok=False).assert_refused("[cluster]")


def test_local_workers_listen_on_loopback_and_stop_on_ctrl_c(unchanged, identity_onnx):
    need_module("distributed")
    import psutil

    arguments = (make_video("in.mp4", rate=100, seconds=40), "-o", "out.mkv", "--codec", "ffv1")
    line = [*MTU_RUN, identity_onnx, *arguments, "--jobs", "2"]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True, start_new_session=True) as run:
        while run.poll() is None and (
            sum(p.stat().st_size > 0 for p in Path().glob("*progress/work-*/*.segment")) < 2
        ):
            time.sleep(0.02)
        os.killpg(run.pid, signal.SIGSTOP)  # or the job could end while its sockets are listed
        family = [psutil.Process(run.pid), *psutil.Process(run.pid).children(recursive=True)]
        hosts = {link.laddr.ip for process in family for link in process.net_connections()}
        os.killpg(run.pid, signal.SIGINT)
        os.killpg(run.pid, signal.SIGCONT)
        told = run.stderr.read()
    assert hosts == {"127.0.0.1"} and run.returncode == 130
    assert "out.partial.mkv" in told and "Traceback" not in told
    assert resumed_from(unchanged(*arguments).err) > 0 and samples("out.mkv") == samples("in.mp4")


@pytest.mark.parametrize(
    ("frames", "workers", "count"), [(40, 8, 1), (200, 2, 2), (200, 8, 4), (5000, 2, 6)]
)
def test_spans_are_few_even_and_cover_everything(frames, workers, count):
    source = SimpleNamespace(
        first=SimpleNamespace(pts=0), last_tick=lambda: frames, time_base=Fraction(1, 25), rate=25
    )
    edges = [BEGINNING, *(16 + (frames - 16) * index // count for index in range(1, count)), END]
    assert divided([Span()], source, workers) == list(map(Span, edges, edges[1:]))
