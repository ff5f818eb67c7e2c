"""What two workers gain over one, and what segments cost a run that is never stopped."""

import json
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import av
import numpy as np
import skimage.data
from default_quality import RATE, decoded, encode

from mtu_video._jobs.job import Job
from mtu_video._jobs.pipeline import WARM_UP, Span
from mtu_video._jobs.segments import SegmentWriter
from mtu_video._read.opening import open_source
from mtu_video._read.source import Excerpt
from mtu_video._workers.spans import divided
from video import ffmpeg, run_in_this_process

FRAMES, WIDTH, HEIGHT = 600, 320, 180
LONG_FRAMES = 30_000  # At this length, two workers get nearly their most spans.


def make_clip(path: Path, count: int) -> Path:
    """A slow, shaky pan. The less it moves, the more an extra keyframe would cost."""
    scene = skimage.data.coffee()
    steps = np.arange(count)
    corners = zip(60 + 50 * np.sin(steps / 40), 60 + 55 * np.sin(steps / 23), strict=True)
    crops = (scene[int(y) :, int(x) :][:HEIGHT, :WIDTH].copy() for y, x in corners)
    frames = (av.VideoFrame.from_ndarray(crop, format="rgb24") for crop in crops)
    return encode(frames, path, "libx264", {"preset": "ultrafast"})


def mtu_run(*commands: list[object]) -> tuple[float, float]:
    """Run the commands at once. Return the slowest's seconds, without and with start-up."""
    began, usual = time.perf_counter(), ["mtu-run", "--threads", "1", "--overwrite", "--json"]
    runs = [
        subprocess.Popen([*usual, *map(str, c)], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        for c in commands
    ]
    work = max(json.loads(run.communicate()[0])["seconds"] for run in runs)
    return work, time.perf_counter() - began


def compare_workers(clip: Path) -> None:
    half = FRAMES / RATE / 2
    seconds = {
        "--jobs 1": mtu_run([clip, "--jobs", 1]),
        "--jobs 2": mtu_run([clip, "--jobs", 2]),
        "two separate runs, on a half each": mtu_run(
            [clip, "--duration", half], [clip, "--start", half, "-o", clip.with_name("rest.mp4")]
        ),
    }
    print(f"{FRAMES} frames of {WIDTH}x{HEIGHT}, with one thread a worker:")
    for name, taken in seconds.items():
        work, whole = np.divide(seconds["--jobs 1"], taken)
        print(f"  {name:36}{taken[0]:6.1f} s {work:5.2f}x, or {whole:.2f}x with start-up")


def measure_upkeep(clip: Path) -> None:
    spent = []

    def timed(owner: type, name: str) -> Any:
        real = getattr(owner, name)

        def call(*arguments: object) -> Any:
            began = time.perf_counter()
            result = real(*arguments)
            spent.append(time.perf_counter() - began)
            return result

        return mock.patch.object(owner, name, call)

    began, output = time.perf_counter(), clip.with_name("out.mp4")
    with timed(Job, "begin"), timed(SegmentWriter, "_store"), timed(Job, "end"):
        run_in_this_process(clip, "-o", output, "--overwrite", "--threads", 1)
    print(f"Saving and joining take {sum(spent) / (time.perf_counter() - began):.1%} of a run.")


def measure_reaching(folder: Path) -> None:
    """What one of two workers spends on reaching its spans, in containers with no index."""
    for suffix in (".ts", ".avi"):
        seconds = []
        for frames in (LONG_FRAMES, 10 * LONG_FRAMES):
            clip = folder / f"{frames}{suffix}"
            pattern = f"testsrc2=s=32x32:r=25:d={frames / 25}"
            ffmpeg("-f", "lavfi", "-i", pattern, "-c:v", "libx264", "-preset", "ultrafast", clip)
            with open_source(str(clip), Excerpt()) as source:
                began = time.process_time()
                for span in divided([Span()], source, 2)[1::2]:
                    next(source.frames(span.start, WARM_UP))
                seconds.append(time.process_time() - began)
        print(f"Reaching the spans of {suffix}: {seconds[0]:.2f} s of CPU, and", end=" ")
        print(f"{seconds[1] / seconds[0]:.1f} times that at ten times the length.")


def compare_size(clip: Path) -> None:
    output = clip.with_name("out.mp4")
    unchanged = ("--scale", 0.125, "--strength", 0)
    run_in_this_process(clip, "-o", output, "--overwrite", "--crf", 18, *unchanged)
    plain = encode(decoded(clip), clip.with_name("plain.mp4"), "libx264", {"crf": "18"})
    print(f"Size against x264 left to itself: {output.stat().st_size / plain.stat().st_size:.3f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        long = make_clip(Path(name, "long.mp4"), FRAMES)
        compare_workers(long)
        measure_upkeep(make_clip(Path(name, "short.mp4"), FRAMES // 6))
        compare_size(long)
        measure_reaching(Path(name))
