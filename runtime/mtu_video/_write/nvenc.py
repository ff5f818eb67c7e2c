"""Where NVIDIA's encoders differ from what FFmpeg lists for them.

FFmpeg offers every pixel format that any GPU takes, and reports almost every refusal with one error
code. Only its log tells a missing feature from a missing driver. The phrases here are those of
FFmpeg's libavcodec/nvenc.c.
"""

import dataclasses
import re
from collections.abc import Sequence

from .._pixels.pixel_formats import Layout, layout_of

_MOST_BITS = 10  # NVENC cuts deeper samples to this.
_MISSING_FEATURE = re.compile(r"(YUV4..P|10 bit encode|High Profile|Interlaced.*) not supported")
# For each phrase of the log, this gives the cause and the remedy. The first match counts.
_CAUSES = {
    r"Cannot load (libcuda|nvcuda)|No CUDA capable|cuInit": (
        "no NVIDIA GPU is in reach. Check its GPU and driver"
    ),
    r"Cannot load \w*nv\w*-?[eE]ncode": (
        "the driver's encoding library is missing. Install it; in a container, add 'video' to "
        "NVIDIA_DRIVER_CAPABILITIES"
    ),
    r"Nvidia driver for nvenc is (\S+) or newer": (
        "this FFmpeg's NVENC needs NVIDIA driver {0} or newer. Update the driver"
    ),
    r"cuCtxCreate": (
        "the GPU gave it no context. Check that it has free memory, and that no other process "
        "holds it in exclusive-process mode"
    ),
    r"OpenEncodeSessionEx failed: (?:out of memory|incompatible client key)": (
        "the GPU has no encoding session free. Lower --jobs, or close other programs that encode"
    ),
    r"OpenEncodeSessionEx failed: (?:unsupported|no encode) device": (
        "this GPU has no video encoder. Choose another --gpu or --codec"
    ),
    r"Codec not supported": "this GPU does not encode that codec. Choose another --codec",
    r"Lossless encoding not supported": "this GPU has no lossless mode. Leave out --codec",
    r"((?:Width|Height) \d+ exceeds \d+)": (
        "the frame is too large for this GPU ({0}). Choose another --codec"
    ),
}


def is_nvenc(encoder: str) -> bool:
    return encoder.endswith("_nvenc")


def coded_layout(pixel_format: str) -> Layout:
    """What NVENC keeps of frames in that format. It turns packed RGB into 4:2:0."""
    layout = layout_of(pixel_format)
    if layout.family == "gbr" and not pixel_format.startswith("gbrp"):
        layout = dataclasses.replace(layout, family="yuv", shifts=(1, 1))
    return dataclasses.replace(layout, bits=min(layout.bits, _MOST_BITS), alpha=False)


def lacks_feature(log: Sequence[str]) -> bool:
    """Whether the GPU refused the form of the frames, so that another form may succeed."""
    return any(map(_MISSING_FEATURE.search, log))


def diagnosis(log: Sequence[str]) -> str | None:
    """The cause of a refusal and its remedy, if the log tells."""
    text = "\n".join(log)
    for phrase, words in _CAUSES.items():
        if found := re.search(phrase, text):
            return words.format(*found.groups())
    if found := _MISSING_FEATURE.search(text):
        return f"this GPU says '{found[0]}'. Leave out --pix-fmt, --lossless or --codec"
    return None
