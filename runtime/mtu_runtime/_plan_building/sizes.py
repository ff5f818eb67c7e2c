"""The frame sizes that a plan is built for."""

from dataclasses import dataclass

Size = tuple[int, int]  # height and width
_SMALL = (144, 256)


@dataclass(frozen=True)
class SizeRange:
    least: Size
    tuned: Size  # TensorRT chooses its kernels for this size
    most: Size

    @classmethod
    def only(cls, size: Size) -> "SizeRange":
        return cls(size, size, size)

    def to_test(self) -> tuple[Size, ...]:
        """The tuned size, and a small one where the plan takes more than one.

        A GPU too small for the greatest size can still use the plan. And the least has so few
        cells that one tie, broken another way in FP16, would fail a good plan.
        """
        height, width = map(min, map(max, _SMALL, self.least), self.most)
        return tuple(dict.fromkeys([self.tuned, (height, width)]))


ANY_UP_TO_1080P = SizeRange((32, 32), (720, 1280), (1920, 1920))
