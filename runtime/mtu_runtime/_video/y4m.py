"""Y4M output with its pixel aspect ratio, which PyAV has no way to give the muxer."""

import io
from fractions import Fraction
from typing import Any, BinaryIO


class AspectWriter(io.RawIOBase):
    def __init__(self, file: BinaryIO, aspect: Fraction | None) -> None:
        self._file, self._aspect = file, aspect

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        content = data
        if self._aspect:  # the first write holds the header
            field = f" A{self._aspect.numerator}:{self._aspect.denominator}".encode()
            header, _, rest = bytes(data).partition(b"\n")
            content, self._aspect = header.replace(b" A0:0", field) + b"\n" + rest, None
        remaining = memoryview(content)
        while remaining:
            remaining = remaining[self._file.write(remaining) :]
        return len(data)
