"""The frame sizes that a plan is built for."""

from dataclasses import dataclass

Size = tuple[int, int]  # height and width


@dataclass(frozen=True)
class SizeRange:
    least: Size
    tuned: Size  # TensorRT chooses its kernels for this size
    most: Size

    @classmethod
    def only(cls, size: Size) -> "SizeRange":
        return cls(size, size, size)


ANY_UP_TO_1080P = SizeRange((32, 32), (720, 1280), (1920, 1920))
