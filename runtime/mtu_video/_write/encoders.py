"""Choosing an encoder and a pixel format that keep what the input holds."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import av

from mtu_runtime import MtuError

from .._pixels.float_frames import is_float
from .._pixels.pixel_formats import LOSS_KINDS, Layout, layout_of, losses_between
from .encoder_options import EXACT, LOSSLESS_OPTIONS, options_for
from .encoder_options import Quality as Quality
from .nvenc import coded_layout, is_nvenc

_H26X = ("libx264", "libx265")
_LOSSY_CHOICES = {
    "matroska": (*_H26X, "ffv1"),
    "nut": (*_H26X, "ffv1"),
    "avi": ("libx264", "ffv1"),
    "mov": (*_H26X, "prores_ks"),
    "webm": ("libvpx-vp9", "libsvtav1"),  # PyAV's VP9 stops at 8 bits.
    "flv": ("libx264",),
    "yuv4mpegpipe": ("rawvideo",),
}
# These serve an FFmpeg that was built without any of the usual encoders for a container.
_LAST_RESORTS = {
    "mp4": ("libsvtav1", "libvpx-vp9", "libopenh264", "mpeg4"),
    "mpegts": ("libopenh264", "mpeg2video"),
    "webm": ("libaom-av1", "libvpx"),
    "flv": ("libopenh264", "flv"),
}
_ALPHA_KEEPERS = (*EXACT, "prores_ks", "prores", "prores_aw", "libvpx-vp9", "libvpx")
_ODD_SIZE_KEEPERS = ("ffv1", "rawvideo", "libvpx-vp9", "libvpx", "mjpeg", "prores_ks")
_SHORTEST_SIDES = {"libx265": 16, "libsvtav1": 4}
_SAME_FAMILY = {"hevc": "libx265", "ffv1": "ffv1"}
_PIPE_FORMATS = [
    *(f"yuv{kind}p{depth}" for kind in (420, 422, 444) for depth in ("", "10le", "12le", "16le")),
    *("yuv411p", "yuva444p", "gray", "gray10le", "gray12le", "gray16le"),
]


@dataclass(frozen=True)
class Encoding:
    encoder: str
    pixel_format: str
    options: dict[str, str]
    losses: list[str]
    notices: list[str] = field(default_factory=list)
    codes_fields: bool = True  # whether interlaced frames are coded as such

    @property
    def codec(self) -> str:
        return av.Codec(self.encoder, "w").canonical_name

    def takes_size(self, width: int, height: int) -> bool:
        return _takes_size(self.encoder, self.pixel_format, width, height)


def choose_encoding(
    frame: av.VideoFrame, muxer: str, quality: Quality, source_codec: str | None
) -> Encoding:
    """--crf, --bitrate and --preset have no say in the encoder or the format."""
    return next(encodings(frame, muxer, quality, source_codec))


def encodings(
    frame: av.VideoFrame, muxer: str, quality: Quality, source_codec: str | None
) -> Iterator[Encoding]:
    """The best encoding, and then the forms that are left to try if a GPU refuses it."""
    source = layout_of(frame.format.name)
    encoders, notices = _encoders(muxer, quality, source_codec)
    # Grey has no chroma to keep, and 4:2:0 plays everywhere.
    usual_shifts = (1, 1) if source.family == "gray" and not quality.grey_as_444 else source.shifts

    def cost(pair: tuple[str, str]) -> tuple[object, ...]:
        layout = _kept_layout(*pair)
        lost = losses_between(source, layout)
        return (
            [kind in lost for kind in LOSS_KINDS],
            quality.lossless and layout != source,
            pair[0] == "libx264" and layout.bits > 8,  # Next to no hardware decodes that.
            encoders.index(pair[0]),
            (layout.family == "gbr") != (source.family == "gbr" and _keeps_rgb(pair[0], quality)),
            layout.family != source.family,
            abs(layout.bits - source.bits),
            abs(sum(layout.shifts) - sum(usual_shifts)),
            layout.alpha,
            pair[1].startswith("yuvj") != (pair[0] == "mjpeg"),
            layout != layout_of(pair[1]),
        )

    pairs = sorted(_pairs(encoders, frame, quality.pixel_format), key=cost)
    encoder, best = pairs[0]
    options, option_notices = options_for(encoder, quality, frame)
    forms = {_kept_layout(encoder, best): best}
    if is_nvenc(encoder) and not quality.lossless:
        for _, form in pairs:
            forms.setdefault(coded_layout(form), form)
    for layout, form in forms.items():
        losses = _losses(source, layout, encoder, quality)
        encoding = Encoding(encoder, form, options, losses, notices + option_notices)
        if form != best:
            encoding.notices.append(f"This GPU does not encode {best}, so it gets {form}.")
        encoding.notices.extend(_hard_to_play(encoding, layout, frame, quality))
        yield encoding
        if is_nvenc(encoder) and frame.interlaced_frame:
            notice = "This GPU does not encode fields, so it codes the frames as progressive."
            yield replace(encoding, codes_fields=False, notices=[*encoding.notices, notice])


def checked_pixel_format(name: str) -> str:
    try:
        if name.isascii() and av.VideoFormat(name).components:
            return av.VideoFormat(name).name
    except ValueError:
        pass
    raise MtuError(f"--pix-fmt '{name}' is no pixel format. Try yuv420p, or yuv420p10le.")


def _encoders(
    muxer: str, quality: Quality, source_codec: str | None
) -> tuple[list[str], list[str]]:
    """The encoders to choose among, best first, and a notice if the very best is missing."""
    if quality.codec:
        encoder = _named_encoder(quality.codec)
        if quality.lossless and encoder not in LOSSLESS_OPTIONS:
            raise MtuError(f"{encoder} has no lossless mode. Leave out --codec or --lossless.")
        return [encoder], []
    choices = list(_LOSSY_CHOICES.get(muxer, _H26X))
    if quality.lossless and "libx264" in choices:
        choices.insert(1, "libx264rgb")
        choices += {"mp4": ["libvpx-vp9", "ffv1"], "mov": ["png"]}.get(muxer, [])
    if source_codec == "prores" and "prores_ks" in choices and not quality.lossless:
        # An editor wants ProRes back, though its encoder stops at 10 bits.
        choices = ["prores_ks", *(choices if quality.pixel_format else [])]
    choices.sort(key=lambda choice: choice != _SAME_FAMILY.get(source_codec or ""))

    def usable(names: list[str]) -> list[str]:
        return [
            n
            for n in names
            if _video_encoder(n) and (n in LOSSLESS_OPTIONS or not quality.lossless)
        ]

    found = usable(choices) or usable(list(_LAST_RESORTS.get(muxer, ())))
    if not found:
        raise MtuError(f"This FFmpeg has no {choices[0]}. Write .mkv, or name another --codec.")
    if _video_encoder(choices[0]):
        return found, []
    return found, [f"This FFmpeg has no {choices[0]}, so another encoder takes its place."]


def _pairs(encoders: list[str], frame: av.VideoFrame, wanted: str | None) -> list[tuple[str, str]]:
    """Each encoder with each pixel format in which it takes such frames."""
    size = f"{frame.width}x{frame.height}"
    pairs = [(name, form) for name in encoders for form in _formats(name, frame, bool(wanted))]
    if not pairs:
        raise MtuError(f"{encoders[0]} cannot encode {size} frames. Choose another --codec.")
    if wanted and wanted not in (forms := dict.fromkeys(form for _, form in pairs)):
        raise MtuError(
            f"{' or '.join(dict.fromkeys(encoders))} cannot encode {size} frames as {wanted}. "
            f"Give --pix-fmt one of {', '.join(list(forms)[:12])}."
        )
    return [pair for pair in pairs if wanted in (None, pair[1])]


def _kept_layout(encoder: str, pixel_format: str) -> Layout:
    return coded_layout(pixel_format) if is_nvenc(encoder) else layout_of(pixel_format)


def _keeps_rgb(encoder: str, quality: Quality) -> bool:
    return encoder in EXACT or (quality.lossless and is_nvenc(encoder))


def _losses(source: Layout, kept: Layout, encoder: str, quality: Quality) -> list[str]:
    """The losses that need a notice. Raises MtuError if --lossless forbids them."""
    losses = list(losses_between(source, kept).values())
    if quality.lossless and (kept.family == "gbr") != (source.family == "gbr"):
        losses.append("the exact colours")
    if quality.lossless and losses:
        remedy = "Leave out --pix-fmt" if quality.pixel_format else "Write .mkv, with no --codec"
        raise MtuError(f"--lossless would lose {' and '.join(losses)} with {encoder}. {remedy}.")
    if quality.pixel_format:  # The user knows what that format loses, but not what NVENC does.
        foreseen = losses_between(source, layout_of(quality.pixel_format)).values()
        return [loss for loss in losses if loss not in foreseen]
    return losses


def _hard_to_play(
    encoding: Encoding, layout: Layout, frame: av.VideoFrame, quality: Quality
) -> list[str]:
    chroma = (
        {(1, 0): "4:2:2", (0, 0): "4:4:4"}.get(layout.shifts) if layout.family != "gray" else ""
    )
    if encoding.codec == "h264" and (chroma or layout.bits > 8):
        kind, plain = f"{chroma or '10-bit'} H.264", "yuv420p"
    elif encoding.codec == "hevc" and (chroma or layout.bits > 10) and not quality.lossless:
        deep = "yuv420p10le" if encoding.encoder == "libx265" else "p010le"
        kind, plain = f"{chroma or '12-bit'} HEVC", deep if layout.bits > 8 else "yuv420p"
    else:
        return []
    remedy = f"--pix-fmt {plain} would play there"
    if frame.width % 2 or frame.height % 2:
        remedy += ", but needs an even width and height"
    elif quality.lossless:
        remedy += ", without --lossless"
    elif encoding.encoder == "libx264rgb":
        remedy += ", with --codec libx264"
    return [f"The output is {kind}, which many phones, TVs and browsers do not play. {remedy}."]


def _video_encoder(name: str) -> av.Codec | None:
    try:
        codec = av.Codec(name, "w")
    except ValueError:
        return None
    return codec if codec.type == "video" else None


def _named_encoder(name: str) -> str:
    if codec := _video_encoder(name):
        return codec.name
    usual = ("libx264", "libx265", "libsvtav1", "libvpx-vp9", "prores_ks", "ffv1", "h264_nvenc")
    raise MtuError(
        f"--codec '{name}' is no video encoder here. "
        f"Try one of {', '.join(filter(_video_encoder, usual))}."
    )


def _formats(encoder: str, frame: av.VideoFrame, unusual_too: bool) -> list[str]:
    listed = av.Codec(encoder, "w").video_formats
    names = (
        [f.name for f in listed if f.components and not f.has_palette] if listed else _PIPE_FORMATS
    )
    unusual = ("mono", "ya") if encoder in EXACT else ("gray",)  # Few players show these.
    usual = (name for name in names if not (name.startswith(unusual) or is_float(name)))
    return [
        name
        for name in (names if unusual_too else usual)
        if _takes_size(encoder, name, frame.width, frame.height)
        and (encoder in _ALPHA_KEEPERS or not layout_of(name).alpha)
    ]


def _takes_size(encoder: str, pixel_format: str, width: int, height: int) -> bool:
    across, down = _kept_layout(encoder, pixel_format).shifts
    is_odd = width % 2**across or height % 2**down
    is_large_enough = min(width, height) >= _SHORTEST_SIDES.get(encoder, 1)
    return is_large_enough and (not is_odd or encoder in _ODD_SIZE_KEEPERS)
