"""The commands, wherever they meet the operating system."""

import json
import os
import signal
import subprocess
import sys
import sysconfig
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest

from mtu_runtime import Engine, MtuError
from mtu_runtime._core import platform
from mtu_runtime._core.cache import CacheFile
from mtu_video._command.meter import Meter
from mtu_video._jobs.progress import ProgressFolder
from support.libraries import c_library, onnxruntime_library, restored
from support.tools import ROOT, execute

MODEL = ROOT / "tests" / "data" / "format-1.onnx"
MTU_RUN = Path(sysconfig.get_path("scripts")) / "mtu-run"
WIDTH, HEIGHT, COUNT = 48, 32, 12
# Noise holds every byte that a stream in text mode would change or stop at.
NOISE = np.random.default_rng(0).integers(0, 256, (HEIGHT, WIDTH + COUNT, 3), np.uint8)
FRAMES = [NOISE[:, left : left + WIDTH].copy() for left in range(COUNT)]
on_windows = pytest.mark.skipif(sys.platform != "win32", reason="is about Windows")


def make_video(path, codec="libx264", *, sound=False):
    with av.open(str(path), "w") as file:
        video = file.add_stream(codec, 12, width=WIDTH, height=HEIGHT, pix_fmt="yuv420p")
        if sound:
            video.set_display_rotation(90)
            audio = file.add_stream("aac", 8000, layout="mono")
            tone = np.sin(np.arange(8000, dtype=np.float32))[None]
            frame = av.AudioFrame.from_ndarray(tone, "fltp", "mono")
            frame.sample_rate, frame.pts, frame.time_base = 8000, 0, Fraction(1, 8000)
            file.mux(audio.encode(frame) + audio.encode())
        for frame in FRAMES:
            file.mux(video.encode(av.VideoFrame.from_ndarray(frame)))
        file.mux(video.encode())
    return Path(path)


def pictures(path):
    with av.open(str(path)) as file:
        return np.array([frame.to_ndarray() for frame in file.decode(video=0)])


def sound_and_rotation(path):
    with av.open(str(path)) as file:
        packets = [bytes(packet) for packet in file.demux(audio=0)]
    with av.open(str(path)) as file:
        return packets, next(file.decode(video=0)).rotation


def names(folder="."):
    return sorted(path.name for path in Path(folder).iterdir())


@pytest.fixture
def run(command):
    return lambda *given, **more: command("run", MODEL, "--device", "cpu", *given, **more)


def test_the_installed_command_keeps_sound_rotation_and_any_name(tmp_path):
    video = make_video(tmp_path / "видео 日本.mp4", sound=True)
    report = json.loads(execute(MTU_RUN, video, "--device", "cpu", "--json").decode())
    output = video.with_name("видео 日本.deblurred.mp4")
    assert Path(report["output"]) == output and names(tmp_path) == [output.name, video.name]
    assert len(pictures(output)) == COUNT
    assert sound_and_rotation(output) == sound_and_rotation(video)


def test_pipes_carry_bytes_and_messages_any_letter(run, tmp_path):
    video = make_video("in.y4m", "rawvideo")
    run(video, "-o", "filed.y4m")
    piped = execute(MTU_RUN, MODEL, "-", "--device", "cpu", input=video.read_bytes())
    assert piped == Path("filed.y4m").read_bytes() != video.read_bytes()
    refusal = subprocess.run([MTU_RUN, "нет.mp4"], input=b"", capture_output=True)
    assert refusal.returncode == 1 and "'нет.mp4'" in refusal.stderr.decode()


def test_the_c_library_program_pipes_bytes_and_takes_any_name(tmp_path):
    built = Path(c_library()._name)
    program = next(path for up in built.parents for path in up.glob("mtu-pipe*") if path.is_file())
    model = tmp_path / "模型.onnx"
    model.write_bytes(MODEL.read_bytes())
    variables = os.environ | {"MTU_ONNXRUNTIME": str(onnxruntime_library())}
    given = np.array(FRAMES).tobytes()
    piped = execute(program, model, f"{WIDTH}x{HEIGHT}", input=given, env=variables)
    with Engine(MODEL, device="cpu") as engine:
        assert piped == restored(engine, FRAMES).tobytes()


@pytest.mark.parametrize("number", [signal.SIGINT, platform.HANG_UP], ids=["interrupt", "hang-up"])
def test_a_stopped_run_goes_on(run, monkeypatch, request, number):
    before = signal.signal(number, signal.SIG_DFL)  # Under nohup, a hang-up is rightly ignored.
    request.addfinalizer(lambda: signal.signal(number, before))
    video = make_video("in.mkv")
    with monkeypatch.context() as patch:
        patch.setattr(Meter, "advance", lambda *_: signal.raise_signal(number))
        assert run(video, "--lossless", ok=False).status == 130
    assert "in.deblurred.mkv.mtu-progress" in names()
    run(video, "--lossless")
    assert names() == ["in.deblurred.mkv", "in.mkv"]
    assert len(pictures("in.deblurred.mkv")) == COUNT


def test_one_run_holds_an_output(tmp_path):
    first = ProgressFolder(tmp_path / "progress")
    with pytest.raises(MtuError, match="Another run"):
        ProgressFolder(tmp_path / "progress")
    first.close(keep=False)
    assert not names(tmp_path)


def test_images_go_out_to_a_folder_and_come_in_by_a_pattern(run):
    run(make_video("in.mp4"), "-o", "frames.v1/")
    assert len(names("frames.v1")) == COUNT
    run("frames.v1/*.png", "-o", "out.mkv")
    assert len(pictures("out.mkv")) == COUNT


def test_the_date_is_kept_through_a_work_folder(run):
    os.utime(make_video("in.mp4"), (1_500_000_000, 1_500_000_000))
    run("in.mp4", "-o", "out.mp4", "--keep-date", "--work-folder", "work")
    assert Path("out.mp4").stat().st_mtime == 1_500_000_000 and not names("work")
    assert names() == ["in.mp4", "out.mp4", "work"]


def test_bench_knows_its_memory(command):
    given = MODEL, "--device", "cpu", "--size", "48x32", "--frames", 1, "--json"
    assert 10 < json.loads(command("bench", *given).out)["peak_memory_mb"] < 100_000


@on_windows
def test_wildcards_are_expanded_and_brackets_are_not(run):
    for name in ("a[1].mp4", "a[1]b.mp4", "a1.mp4"):
        make_video(name)
    run("a[1]*.mp4", "-o", "out")
    assert names("out") == ["a[1].mp4", "a[1]b.mp4"]


@on_windows
def test_an_output_that_a_player_holds_is_kept_and_so_is_the_work(run):
    video, output = make_video("in.mp4"), Path("out.mp4")
    output.write_bytes(b"earlier")
    with output.open("rb"):
        run(video, "-o", output, "--overwrite", ok=False).assert_refused("open in another program")
    assert output.read_bytes() == b"earlier"
    assert f"Resuming: {COUNT} frames" in run(video, "-o", output, "--overwrite").err
    assert len(pictures(output)) == COUNT


@on_windows
def test_the_cache_is_in_the_users_local_data(monkeypatch, tmp_path):
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("LOCALAPPDATA", str(tmp_path))
    CacheFile("plan", 1).write(b"content")
    assert CacheFile("plan", 1).read() == b"content" and len(names(tmp_path / "mtu-deblur")) == 1
