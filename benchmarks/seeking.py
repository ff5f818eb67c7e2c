"""How the cost of reaching every segment grows with a video's length.

    python benchmarks/seeking.py

It reads a video in segments, as one worker would, and counts the packets that are demuxed as a
multiple of those in the file. A multiple that stays level means that the cost grows linearly.
"""

import subprocess
import tempfile
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from unittest.mock import patch

import av

from mtu_video._read.demuxing import Demuxer
from mtu_video.internal import Excerpt, open_source

RATE, SEGMENT, LEAD = 25, 960, 16  # in frames; these are the longest segments that workers get
LENGTHS = (3 * SEGMENT, 30 * SEGMENT)


def measure(path: Path, frames: int) -> tuple[float, float]:
    """The packets read for each one in the file, and the CPU microseconds for each frame."""
    count, stored_packets = 0, Demuxer.stored_packets

    def counted(demuxer: Demuxer) -> Iterator[av.Packet]:
        nonlocal count
        for packet in stored_packets(demuxer):
            count += 1
            yield packet

    began = time.process_time()
    counting = patch.object(Demuxer, "stored_packets", counted)
    with counting, open_source(str(path), Excerpt()) as source:
        for first in range(0, frames, SEGMENT):
            start = (source.first.pts or 0) + round(first / (RATE * source.time_base))
            for _ in islice(source.frames(start, LEAD), SEGMENT + LEAD):
                pass
    return count / frames, 1e6 * (time.process_time() - began) / frames


def main() -> None:
    print("| Container | Frames | Packets read | CPU µs for a frame |\n|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for suffix in ("ts", "avi"):
            for frames in LENGTHS:
                path = Path(folder, f"{frames}.{suffix}")
                picture = ["-f", "lavfi", "-i", f"testsrc2=s=32x32:r={RATE}:d={frames / RATE}"]
                subprocess.run(["ffmpeg", "-v", "error", *picture, "-g", "25", path], check=True)
                packets, microseconds = measure(path, frames)
                print(f"| {suffix} | {frames} | {packets:.2f}× | {microseconds:.0f} |")


if __name__ == "__main__":
    main()
