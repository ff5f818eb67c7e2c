"""mtu-run's pipeline at 1080p with the model taken out, beside ffmpeg; and its memory over time."""

import subprocess
import sys
import tempfile
from pathlib import Path

import typer
from timing import print_race, race

from mtu_runtime._core.platform import peak_memory
from mtu_video._command.run import run
from mtu_video._jobs.pipeline import BEGINNING, Pipeline, Span
from mtu_video._jobs.segments import SegmentWriter, encoded_from_beginning, segments_in
from mtu_video._read.opening import open_source
from mtu_video._read.source import Excerpt
from mtu_video._write.destination import open_output
from mtu_video._write.encoders import Quality

CRF = 12


def ffmpeg(*arguments: object) -> None:
    subprocess.run(["ffmpeg", "-v", "error", "-y", *map(str, arguments)], check=True)


def run_in_this_process(*arguments: object) -> None:
    """Runs mtu-run here, where its parts can be timed and its memory read."""
    app = typer.Typer()
    app.command()(run)
    app([*map(str, arguments)], standalone_mode=False)


def make_clip(path: Path, size: str, seconds: int) -> Path:
    sources = [f"testsrc2=s={size}:r=30:d={seconds}", f"sine=d={seconds}"]
    ffmpeg(
        *(part for source in sources for part in ("-f", "lavfi", "-i", source)),
        "-preset",
        "veryfast",
        path,
    )
    return path


def pass_through(clip: Path, preset: str) -> None:
    source = open_source(str(clip), Excerpt())
    output = open_output(source, ".mp4", Quality(crf=CRF, preset=preset), compare=False)
    output.announce()
    with source, tempfile.TemporaryDirectory(dir=clip.parent) as name:
        folder = Path(name)
        writer = SegmentWriter(output, folder, BEGINNING, None)
        Pipeline(source, Span(), writer.write, compare=False).run(iter, lambda: False)
        writer.close(Span().end)
        encoded = encoded_from_beginning(folder, segments_in(folder, Span()), source.time_base)
        output.join(encoded, clip.with_name("out.mp4"))


def compare_speed(clip: Path, preset: str) -> None:
    options = ("-vf", "format=rgb24,format=yuv420p", "-crf", CRF, "-preset", preset, "-c:a", "copy")
    print(f"120 frames, preset {preset}; the last ratio is our share of ffmpeg's frame rate:")
    runners = {
        "mtu-run's pipeline": lambda: pass_through(clip, preset),
        "ffmpeg": lambda: ffmpeg("-i", clip, *options, clip.with_name("out.mp4")),
    }
    print_race(race(runners, 3, warm_up=0))


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        clip = make_clip(Path(name) / "in.mp4", "1920x1080", 4)
        for preset in ("medium", "ultrafast"):
            compare_speed(clip, preset)
        peaks = []
        for seconds in (4, 40):
            command = [sys.executable, __file__, str(make_clip(clip, "256x144", seconds))]
            peaks.append(int(subprocess.check_output(command, stderr=subprocess.DEVNULL)))
        print(
            "Peak memory of the whole command on a clip ten times as long: "
            f"{peaks[1] / peaks[0]:.3f}x"
        )


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        run_in_this_process(sys.argv[1], "--overwrite")
        print(peak_memory())
