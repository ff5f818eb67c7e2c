"""What a pixel format holds, and conversions between formats that keep the colours."""

from dataclasses import dataclass
from functools import cache

import av
from av.video.reformatter import ColorRange, Colorspace, Interpolation

from .float_frames import as_display, as_floats, is_float

RGB, BT709, UNTAGGED, BT601, BT2020 = 0, 1, 2, 6, 9  # FFmpeg's numbers for the matrices
FULL_RANGE, LIMITED_RANGE = ColorRange.JPEG, ColorRange.MPEG
LOSS_KINDS = ("colour", "alpha", "chroma", "depth")  # the gravest first
_SUBSAMPLING = {(0, 0): 444, (1, 0): 422, (1, 1): 420, (0, 1): 440, (2, 0): 411, (2, 2): 410}
_CAREFUL = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT
_SWSCALE_MATRICES = {
    BT709: Colorspace.ITU709,
    4: Colorspace.FCC,
    7: Colorspace.SMPTE240M,
    BT2020: Colorspace.BT2020,
    10: Colorspace.BT2020,
}


@dataclass(frozen=True)
class Layout:
    """A format's content, apart from how it is packed."""

    family: str  # yuv, gbr or gray
    bits: int
    shifts: tuple[int, int]  # of chroma subsampling, across and down
    alpha: bool

    @property
    def planar_name(self) -> str:
        depth = "" if self.bits == 8 else f"{self.bits}le"
        if self.family == "gray":
            return f"gray{depth}"
        sampling = _SUBSAMPLING[self.shifts] if self.family == "yuv" else ""
        return f"{self.family}{'a' if self.alpha else ''}{sampling}p{depth}"


@cache
def layout_of(name: str) -> Layout:
    form = av.VideoFormat(name, 64, 64)
    alpha = any(part.is_alpha for part in form.components) or name.startswith("ya")
    deepest = max(part.bits for part in form.components)
    bits = next((depth for depth in (8, 9, 10, 12, 14) if deepest <= depth), 16)
    if form.is_rgb or form.has_palette or name.startswith(("ya", "xyz")):
        return Layout("gbr", bits, (0, 0), alpha)
    if len(form.components) == 1:
        return Layout("gray", bits, (0, 0), False)
    across, down = (
        (64 // size).bit_length() - 1 for size in (form.chroma_width(64), form.chroma_height(64))
    )
    return Layout("yuv", bits, (across, down), alpha)


def working_format(frame: av.VideoFrame) -> str:
    """A planar format that holds all that the frame does."""
    name = frame.format.name
    if frame.format.has_palette:
        return "gbrp" if frame.to_ndarray(format="rgba")[..., 3].min() == 255 else "gbrap"
    if is_float(name):
        return float_format(layout_of(name))
    return name if name.startswith("yuvj") else layout_of(name).planar_name


def float_format(layout: Layout) -> str:
    if layout.family == "gray":
        return "grayf32le"
    return "gbrapf32le" if layout.alpha else "gbrpf32le"


def losses_between(given: Layout, kept: Layout) -> dict[str, str]:
    """What a conversion would lose, as the user's words for each of LOSS_KINDS that applies."""
    is_coarser = any(new > old for new, old in zip(kept.shifts, given.shifts, strict=True))
    losses = (
        (kept.family == "gray" != given.family, "the colour"),
        (given.alpha and not kept.alpha, "the alpha channel"),
        (is_coarser and given.family != "gray", "chroma detail"),
        (kept.bits < given.bits, f"the depth beyond {kept.bits} bits"),
    )
    return {kind: words for kind, (lost, words) in zip(LOSS_KINDS, losses, strict=True) if lost}


def matrix_of(frame: av.VideoFrame) -> int:
    """The frame's matrix, or the one that a player would guess."""
    if layout_of(frame.format.name).family == "gbr":
        return RGB
    if frame.colorspace in (RGB, UNTAGGED):
        return BT709 if frame.width >= 1280 or frame.height > 576 else BT601
    return frame.colorspace


def is_full_range(frame: av.VideoFrame) -> bool:
    family = layout_of(frame.format.name).family
    if family == "yuv":
        return frame.color_range == FULL_RANGE or frame.format.name.startswith("yuvj")
    return family == "gbr" or frame.color_range != LIMITED_RANGE


def converted(frame: av.VideoFrame, name: str, *, limited: bool = False) -> av.VideoFrame:
    """The frame in another format, with tags that describe the result.

    YUV keeps a full range, unless it is to be `limited`.
    """
    if frame.format.name == name:
        return frame
    if is_float(name):
        deep = layout_of(name).planar_name
        return as_floats(frame if is_float(frame.format.name) else converted(frame, deep), name)
    if is_float(frame.format.name):
        return converted(as_display(frame, layout_of(frame.format.name).planar_name), name)
    from_rgb, to_rgb = (layout_of(form).family == "gbr" for form in (frame.format.name, name))
    was_full = is_full_range(frame)
    full = to_rgb or name.startswith("yuvj") or (was_full and not (from_rgb or limited))
    matrix = matrix_of(frame)
    if from_rgb:
        matrix = (
            BT601 if name.startswith("yuvj") else BT2020 if frame.color_primaries == 9 else BT709
        )
    coefficients = _SWSCALE_MATRICES.get(matrix, Colorspace.ITU601)
    result = frame.reformat(
        format=name,
        src_colorspace=coefficients,
        dst_colorspace=coefficients,
        src_color_range=FULL_RANGE if was_full else LIMITED_RANGE,
        dst_color_range=FULL_RANGE if full else LIMITED_RANGE,
        interpolation=_CAREFUL,
    )
    result.colorspace = RGB if to_rgb else matrix if from_rgb else frame.colorspace
    if full == was_full and from_rgb == to_rgb and not frame.format.name.startswith("yuvj"):
        result.color_range = frame.color_range
    return result


def in_colours_of(frame: av.VideoFrame, model: av.VideoFrame) -> av.VideoFrame:
    """The frame with the matrix and the range of `model`, whose pixel format it shares."""
    given, wanted = _coding(frame), _coding(model)
    if given == wanted:
        return frame
    result = frame.reformat(
        src_colorspace=given[0],
        dst_colorspace=wanted[0],
        src_color_range=given[1],
        dst_color_range=wanted[1],
        interpolation=_CAREFUL,
    )
    result.colorspace, result.color_range = model.colorspace, model.color_range
    return result


def _coding(frame: av.VideoFrame) -> tuple[Colorspace, ColorRange]:
    matrix = _SWSCALE_MATRICES.get(matrix_of(frame), Colorspace.ITU601)
    return matrix, FULL_RANGE if is_full_range(frame) else LIMITED_RANGE
