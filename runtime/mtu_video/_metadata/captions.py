"""Closed captions, which travel in the frames as triplets of bytes."""

import av
from av.sidedata.sidedata import Type

from .._read.libav import frame_side_data, set_frame_side_data

_MOST_BYTES = 31 * 3  # An encoder writes one message for a frame, and its count has five bits.
_VALID, _IS_DIGITAL = 4, 2  # in a triplet's first byte
_NO_LETTERS = b"\x80\x80"


class CaptionQueue:
    """Keeps each frame's captions within one message, by dropping padding and delaying the rest."""

    def __init__(self) -> None:
        self.waiting = b""

    def fit(self, frame: av.VideoFrame) -> None:
        own = frame_side_data(frame, Type.A53_CC) or b""
        if not self.waiting and len(own) <= _MOST_BYTES:
            return
        triplets = (own[at : at + 3] for at in range(0, len(own) - 2, 3))
        content = self.waiting + b"".join(each for each in triplets if _says_something(each))
        set_frame_side_data(frame, Type.A53_CC, content[:_MOST_BYTES])
        self.waiting = content[_MOST_BYTES:]


def _says_something(triplet: bytes) -> bool:
    return bool(triplet[0] & _VALID and (triplet[0] & _IS_DIGITAL or triplet[1:] != _NO_LETTERS))
