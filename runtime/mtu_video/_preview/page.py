"""Packing a preview's facts and pictures into one HTML file."""

import base64
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from importlib.resources import files
from typing import Any

import av
import numpy as np

from mtu_runtime import __version__

from .._pixels.pixel_formats import converted

MOST_BYTES = 14_500_000
# JPEG's quantisers for the still pictures and for the loops, where 0 stands for lossless PNG.
_QUALITIES = ((0, 2), (0, 3), (0, 4), (1, 3), (1, 4), (2, 6), (3, 10), (8, 20), (31, 31))
_OVERVIEW_QUANTISER = 4


@dataclass(frozen=True)
class Pictures:
    """One moment's pictures, each H×W×3 uint8."""

    overview: np.ndarray
    loops: list[list[np.ndarray]]  # the input's, and then one for each setting
    index: int  # of the still picture in each loop


def page_of(facts: Mapping[str, object], moments: Sequence[Pictures]) -> bytes:
    """The page, with the best pictures that keep it within MOST_BYTES."""
    template = files(__package__)
    parts = {
        "version": __version__,
        "style": (template / "page.css").read_text("utf-8"),
        "script": (template / "page.js").read_text("utf-8"),
        "facts": _json(facts),
        "pictures": "",
    }
    html = (template / "page.html").read_text("utf-8")

    def filled() -> bytes:  # One pass, so that a name which looks like a placeholder stays a name.
        return re.sub(r"\{\{(\w+)\}\}", lambda found: parts[found[1]], html).encode()

    urls: dict[tuple[int, int], str] = {}

    def url(picture: np.ndarray, quantiser: int) -> str:
        if (key := (id(picture), quantiser)) not in urls:
            urls[key] = _data_url(picture, quantiser)
        return urls[key]

    for still, moving in _QUALITIES:
        pictures = [
            {
                "overview": url(moment.overview, _OVERVIEW_QUANTISER),
                "stills": [url(loop[moment.index], still) for loop in moment.loops],
                "loops": [[url(picture, moving) for picture in loop] for loop in moment.loops],
            }
            for moment in moments
        ]
        parts["pictures"] = _json({"is_lossless": not still, "moments": pictures})
        if len(page := filled()) <= MOST_BYTES:
            break
    return page


def _json(value: object) -> str:
    """With no "<", no text inside it can end its script element."""
    return json.dumps(value, separators=(",", ":")).replace("<", "\\u003c")


def _data_url(picture: np.ndarray, quantiser: int) -> str:
    frame = av.VideoFrame.from_ndarray(picture, "rgb24")
    encoder: Any = av.CodecContext.create("mjpeg" if quantiser else "png", "w")
    if quantiser:
        frame = converted(frame, "yuvj444p")
        encoder.qmin = encoder.qmax = quantiser
    else:
        encoder.options = {"pred": "mixed"}
    encoder.width, encoder.height, encoder.pix_fmt = frame.width, frame.height, frame.format.name
    encoder.time_base, encoder.thread_count = Fraction(1), 1
    content = b"".join(map(bytes, encoder.encode(frame) + encoder.encode(None)))
    return (
        f"data:image/{'jpeg' if quantiser else 'png'};base64,{base64.b64encode(content).decode()}"
    )
