"""How fast mtu-run could feed a GPU: its pipeline at 4K, with the model and the encoder taken out.

    python benchmarks/feeding.py OTHER_PYTHON

OTHER_PYTHON is the interpreter of an environment that holds release 0.1.0. The two take turns.
"""

import importlib
import importlib.util
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

FRAMES, ROUNDS = 120, 3
INPUTS = {
    "H.264": ("-c:v", "libx264", "-preset", "ultrafast", "-g", "60"),
    "uncompressed": ("-c:v", "rawvideo"),
}


def time_pipeline(clip: str) -> None:
    """Print the seconds and the CPU seconds of one pass, in whichever release is installed."""
    is_first_release = importlib.util.find_spec("mtu_video") is None
    jobs, read = "mtu_video._jobs", "mtu_video._read"
    if is_first_release:
        jobs = read = "mtu_runtime._video"
    pipeline, opening = map(importlib.import_module, (f"{jobs}.pipeline", f"{read}.opening"))
    source = opening.open_source(clip, importlib.import_module(f"{read}.source").Excerpt())
    times = []
    line = pipeline.Pipeline(
        source, pipeline.Span(), lambda _, frame: times.append(frame.pts), compare=False
    )
    began, cpu_began = time.perf_counter(), time.process_time()
    line.run(iter, lambda: False)
    print(time.perf_counter() - began, time.process_time() - cpu_began)
    assert len(times) == FRAMES


def compare(clip: Path, other_python: str) -> None:
    pythons = {"this release": sys.executable, "release 0.1.0": other_python}
    taken: dict[str, list[list[float]]] = {name: [] for name in pythons}
    for _ in range(ROUNDS):
        for name, python in pythons.items():
            printed = subprocess.check_output([python, __file__, "--time", clip])
            taken[name].append([float(number) for number in printed.split()])
    rates = []
    for name, rounds in taken.items():
        seconds, cpu = map(statistics.median, zip(*rounds, strict=True))
        rates.append(FRAMES / seconds)
        print(f"  {name:16}{rates[-1]:7.1f} frames/s{1000 * cpu / FRAMES:7.1f} ms of CPU a frame")
    print(f"  {rates[0] / rates[1]:.2f} times the rate")


def main(other_python: str) -> None:
    from video import ffmpeg  # It imports mtu_video, which the other interpreter lacks.

    with tempfile.TemporaryDirectory() as folder:
        clip, pattern = Path(folder, "clip.nut"), f"testsrc2=s=3840x2160:r=30:d={FRAMES / 30}"
        for name, options in INPUTS.items():
            ffmpeg("-f", "lavfi", "-i", pattern, "-pix_fmt", "yuv420p", *options, clip)
            print(f"{FRAMES} frames of 3840x2160, {name}:")
            compare(clip, other_python)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--time", path]:
            time_pipeline(path)
        case [python]:
            main(python)
        case _:
            sys.exit(__doc__)
