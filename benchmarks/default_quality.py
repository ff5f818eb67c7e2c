"""What each CRF costs in deblurring gain, and saves in size. It chose mtu-run's defaults.

    python benchmarks/default_quality.py CLIP...

Each CLIP is a folder that holds `blur` and `sharp` frames. The blurred ones are encoded as a phone
would, and restored once with no loss. That result is then encoded at each CRF of LADDERS.
"""

import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import av
import numpy as np

from mtu_video._pixels.colour import to_rgb
from mtu_video._pixels.pixel_formats import converted
from mtu_video._read.image_names import images_in
from mtu_video._write.encoders import Quality, choose_encoding

RATE = 30
PHONE = {"crf": "20", "preset": "veryfast", "bf": "0"}
# The first of each is the reference, at which the encoder costs next to nothing.
LADDERS = {
    "libx264": (12, 18, 19),
    "libx265": (11, 18, 19),
    "libvpx-vp9": (12, 24, 25),
    "libsvtav1": (10, 24, 25),
}


def decoded(*paths: Path) -> Iterator[av.VideoFrame]:
    for path in paths:
        with av.open(path) as file:
            yield from file.decode(video=0)


def encode(
    frames: Iterable[av.VideoFrame], path: Path, encoder: str, options: dict[str, str]
) -> Path:
    with av.open(path, "w") as file:
        stream: Any = file.add_stream(encoder, RATE, options)
        for index, given in enumerate(frames):
            frame = converted(given, "yuv420p")
            if not index:
                stream.width, stream.height = frame.width, frame.height
                stream.colorspace, stream.color_range = frame.colorspace, frame.color_range
            frame.pts, frame.time_base, frame.pict_type = index, 1 / stream.codec_context.rate, 0
            file.mux(stream.encode(frame))
        file.mux(stream.encode(None))
    return path


def psnr(video: Path, sharp: list[np.ndarray]) -> float:
    errors = [
        np.mean(np.square(to_rgb(frame) / np.float32(257) - truth))
        for frame, truth in zip(decoded(video), sharp, strict=True)
    ]
    return float(np.mean(10 * np.log10(255**2 / np.array(errors))))


def measure(clip: Path, folder: Path) -> Iterator[tuple[str, int, float, float]]:
    """Each encoder and CRF, with its loss of gain and its size as a share of the input's."""
    sharp = [frame.to_ndarray(format="rgb24") for frame in decoded(*images_in(clip / "sharp"))]
    blurred = (frame.reformat(format="rgb24") for frame in decoded(*images_in(clip / "blur")))
    given, restored = encode(blurred, folder / "in.mp4", "libx264", PHONE), folder / "exact.mp4"
    subprocess.run(["mtu-run", given, "-o", restored, "--lossless", "--overwrite"], check=True)
    print(f"{clip.name} gains {psnr(restored, sharp) - psnr(given, sharp):.2f} dB with no loss")
    for encoder, ladder in LADDERS.items():
        scores = []
        for crf in ladder:
            chosen = choose_encoding(next(decoded(restored)), "mp4", Quality(encoder, crf), "")
            output = encode(decoded(restored), folder / "out.mp4", encoder, chosen.options)
            scores.append(psnr(output, sharp))
            yield encoder, crf, scores[0] - scores[-1], output.stat().st_size / given.stat().st_size


def main(clips: list[str], folder: Path) -> None:
    results = defaultdict(list)
    for clip in clips:
        for encoder, crf, loss, size in measure(Path(clip), folder):
            results[encoder, crf].append((loss, size))
    for (encoder, crf), pairs in results.items():
        (loss, size), each = np.mean(pairs, axis=0), ", ".join(f"{p[0]:.2f}" for p in pairs)
        print(f"{encoder:11} CRF {crf}: loses {loss:.3f} dB ({each}); {size:.2f} times the input")


if __name__ == "__main__":
    os.environ.setdefault("SVT_LOG", "0")
    with tempfile.TemporaryDirectory() as name:
        main(sys.argv[1:], Path(name))
