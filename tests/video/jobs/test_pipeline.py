"""The passes around the model, the times of the stages, and what the report says of them."""

import json
import os
import sys
from types import SimpleNamespace

import av
import numpy as np
import pytest

from mtu_runtime import DeviceError
from mtu_video._jobs import pipeline
from mtu_video._jobs.pipeline import Pipeline, Span
from mtu_video._jobs.report import STAGES, Report, Usage
from mtu_video._pixels import colour
from mtu_video._read.opening import open_source
from mtu_video._read.source import Excerpt
from support.media import make_video, samples
from support.tools import ROOT, execute

FORMATS = ("yuv420p", "yuvj420p", "yuv422p10le", "yuv420p16le", "yuv444p", "yuv410p", "gray")


def converted(threads=None):
    """For noise in each format: its RGB, and its samples once a random change is added."""
    chance, results = np.random.default_rng(0), []
    for name in FORMATS:
        frame = av.VideoFrame(53, 29, name)
        bits = frame.format.components[0].bits
        kind = np.dtype("u1" if bits == 8 else "u2")
        for plane in frame.planes:
            plane.update(chance.integers(0, 2**bits, plane.buffer_size // kind.itemsize, kind))
        before = colour.to_rgb(frame, None, threads)
        colour.add_change(frame, before, chance.integers(0, 2**16, before.shape, "u2"), threads)
        results += [before.ravel(), *(np.frombuffer(plane, kind) for plane in frame.planes)]
    return np.concatenate(results).astype(np.int32)


def test_the_vector_rows_agree_with_the_portable_ones():
    script = "import sys, test_pipeline as t; sys.stdout.buffer.write(t.converted().tobytes())"
    paths = os.pathsep.join([str(ROOT / "tests"), os.path.dirname(__file__)])
    variables = os.environ | {"MTU_NO_AVX2": "1", "PYTHONPATH": paths}
    portable = np.frombuffer(execute(sys.executable, "-c", script, env=variables), np.int32)
    difference = np.abs(converted() - portable)
    assert difference.max() <= 1 and difference.mean() < 0.01  # The two round in another order.


def test_bands_give_what_the_whole_frame_gives(monkeypatch):
    monkeypatch.setattr(colour, "_SMALLEST_BAND", 100)
    threads, bands = colour.BandThreads(), []
    threads._most = 3
    threads.share(av.VideoFrame(53, 29), lambda *band: bands.append(band))
    assert sorted(bands) == [(0, 8), (8, 16), (16, 29)]
    assert np.array_equal(converted(threads), converted())
    threads.close()


def test_a_few_arrays_serve_a_whole_video(command):
    arrays = []
    with open_source(make_video("in.mp4", seconds=5), Excerpt()) as source:
        Pipeline(source, Span(), lambda *_: None, compare=False).run(
            lambda frames: (arrays.append(frame) or frame for frame in frames), lambda: False
        )
    assert len(arrays) == 60 and len(set(map(id, arrays))) <= 12


def test_each_stage_is_charged_its_own_time_and_no_waiting(command, monkeypatch):
    """The clock moves only while a frame is written, and the model then waits for the writer."""
    clock, stages = SimpleNamespace(now=0), dict.fromkeys(STAGES, 0.0)
    monkeypatch.setattr(pipeline, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    with open_source(make_video("in.mp4", seconds=5), Excerpt()) as source:

        def write(*_):
            if not clock.now:
                while not (line._restored.full() and line._restored.not_full._waiters):
                    os.sched_yield()
                clock.now = 100

        line = Pipeline(source, Span(), write, compare=False, stages=stages)
        line.run(iter, lambda: False)
    assert stages["encode"] == 100 and stages["model"] == stages["add_change"] == 0


@pytest.mark.parametrize(
    ("device", "seconds", "words"),
    [
        ("tensorrt", {"encode": 30}, ["Encoding was the limit", "h264_nvenc"]),
        ("cpu", {"encode": 30}, ["Encoding was the limit", "faster --preset or --codec"]),
        ("tensorrt", {"decode": 20, "to_rgb": 10, "encode": 25}, ["Decoding was", "--jobs"]),
        ("tensorrt", {"decode": 11, "encode": 11}, []),
    ],
)
def test_the_summary_names_the_limit_and_its_remedy(device, seconds, words):
    usage = Usage("engine", {device})
    usage.stages |= {"model": 10} | seconds
    outcome = Report("in", "out", "done", 100, 30, usage=usage).outcome
    assert all(word in outcome for word in words) and ("limit" in outcome) == bool(words)


def test_json_names_the_device_the_stages_and_a_fall_back(unchanged, monkeypatch):
    from mtu_runtime._commands import opening

    def engine(model, *, device, real=opening.Engine, **options):
        if device == "tensorrt":
            raise DeviceError("The driver is too old.")
        return real(model, device=device, **options)

    monkeypatch.setattr(opening, "has_nvidia_gpu", lambda: True)
    monkeypatch.setattr(opening, "Engine", engine)
    names = [make_video(f"{name}.mp4", seconds=0.25) for name in "ab"]
    single = json.loads(unchanged(names[0], "--json").out)
    for report in (single, *json.loads(unchanged(*names, "-o", "out", "--json").out)["files"]):
        (warning,) = report["warnings"]
        assert "not on TensorRT" in warning and "too old" in warning
        assert report["device"] == "cpu" and "ONNX Runtime" in report["engine"]
        assert list(report["stages"]) == list(STAGES) and min(report["stages"].values()) > 0


def test_the_model_starts_anew_where_the_size_changes(unchanged):
    for index, size in enumerate(("64x48", "96x64", "64x48")):
        options = ("-c:v", "libx264", "-output_ts_offset", index / 2)
        part = make_video(f"{index}.ts", *options, size=size, seconds=0.5)
        with open("in.ts", "ab") as joined, open(part, "rb") as file:
            joined.write(file.read())
    unchanged("in.ts", "-o", "out.ts", "--lossless")
    with av.open("out.ts") as video:
        assert [frame.width for frame in video.decode(video=0)] == [64] * 6 + [96] * 6 + [64] * 6
    assert samples("out.ts") == samples("in.ts")
