"""Choosing an encoder, a pixel format and options that keep what the input holds."""

from dataclasses import dataclass, field

import av

from mtu_runtime import MtuError

from .._metadata.side_data import has_camcorder_data, hdr_options
from .._pixels.float_frames import is_float
from .._pixels.pixel_formats import Layout, layout_of

_H26X = ("libx264", "libx265")
_LOSSY_CHOICES = {
    "matroska": (*_H26X, "ffv1"),
    "nut": (*_H26X, "ffv1"),
    "avi": ("libx264", "ffv1"),
    "mov": (*_H26X, "prores_ks"),
    "webm": ("libvpx-vp9", "libsvtav1"),  # PyAV's VP9 stops at 8 bits
    "flv": ("libx264",),
    "yuv4mpegpipe": ("rawvideo",),
}
_EXACT = ("ffv1", "png", "rawvideo", "qtrle", "huffyuv", "ffvhuff", "utvideo", "magicyuv")
_LOSSLESS_OPTIONS = {
    "libx264": {"qp": "0"},
    "libx264rgb": {"qp": "0"},
    "libx265": {"x265-params": "lossless=1"},
    "libvpx-vp9": {"lossless": "1"},
    "h264_nvenc": {"tune": "lossless"},
    "hevc_nvenc": {"tune": "lossless"},
} | {name: {} for name in _EXACT}
# The CRFs come from benchmarks/default_quality.py.
_DEFAULT_OPTIONS = {
    "libx264": {"crf": "18"},
    "libx264rgb": {"crf": "18"},
    "libx265": {"crf": "18"},
    "libvpx-vp9": {"crf": "24", "cpu-used": "3", "row-mt": "1"},
    "libsvtav1": {"crf": "24"},
    "prores_ks": {"profile": "auto", "qscale": "3"},
}
_UNMEASURED_CRF = "12"
_PARAMETER_LISTS = {
    "libx264": "x264-params",
    "libx265": "x265-params",
    "libsvtav1": "svtav1-params",
}
_ALPHA_KEEPERS = (*_EXACT, "prores_ks", "prores", "prores_aw", "libvpx-vp9", "libvpx")
_ODD_SIZE_KEEPERS = ("ffv1", "rawvideo", "libvpx-vp9", "libvpx", "mjpeg", "prores_ks")
_SHORTEST_SIDES = {"libx265": 16, "libsvtav1": 4}
_SAME_FAMILY = {"hevc": "libx265", "ffv1": "ffv1"}
_PIPE_FORMATS = [
    *(f"yuv{kind}p{depth}" for kind in (420, 422, 444) for depth in ("", "10le", "12le", "16le")),
    *("yuv411p", "yuva444p", "gray", "gray10le", "gray12le", "gray16le"),
]


@dataclass(frozen=True)
class Quality:
    """What the user asked of the encoder."""

    codec: str | None = None
    crf: float | None = None
    preset: str | None = None
    lossless: bool = False
    pixel_format: str | None = None


@dataclass(frozen=True)
class Encoding:
    encoder: str
    pixel_format: str
    options: dict[str, str]
    losses: list[str]
    notices: list[str] = field(default_factory=list)

    @property
    def is_h264(self) -> bool:
        return av.Codec(self.encoder, "w").canonical_name == "h264"


def choose_encoding(
    frame: av.VideoFrame, muxer: str, quality: Quality, source_codec: str | None
) -> Encoding:
    """--crf and --preset have no say in the encoder or the format."""
    source = layout_of(frame.format.name)
    encoders = _encoders(muxer, quality, source_codec)
    pairs = _pairs(encoders, frame, quality.pixel_format)

    def cost(pair: tuple[str, str]) -> tuple[object, ...]:
        layout = layout_of(pair[1])
        return (
            [bool(loss) for loss in _losses(source, layout)],
            quality.lossless and layout != source,
            pair[0] == "libx264" and layout.bits > 8,  # next to no hardware decodes that
            encoders.index(pair[0]),
            (layout.family == "gbr") != (source.family == "gbr" and pair[0] in _EXACT),
            layout.family != source.family,
            abs(layout.bits - source.bits),
            abs(sum(layout.shifts) - sum(source.shifts)),
            layout.alpha,
            pair[1].startswith("yuvj") != (pair[0] == "mjpeg"),
        )

    encoder, form = min(pairs, key=cost)
    layout = layout_of(form)
    losses = [loss for loss in _losses(source, layout) if loss]
    if quality.lossless and (layout.family == "gbr") != (source.family == "gbr"):
        losses.append("the exact colours")
    if quality.lossless and losses:
        remedy = "Leave out --pix-fmt" if quality.pixel_format else "Write .mkv, with no --codec"
        raise MtuError(f"--lossless would lose {' and '.join(losses)} with {encoder}. {remedy}.")
    notices: list[str] = []
    options = _options(encoder, quality, frame, notices)
    encoding = Encoding(encoder, form, options, [] if quality.pixel_format else losses, notices)
    notices += _hard_to_play(encoding, frame, quality)
    return encoding


def checked_pixel_format(name: str) -> str:
    try:
        if name.isascii() and av.VideoFormat(name).components:
            return av.VideoFormat(name).name
    except ValueError:
        pass
    raise MtuError(f"--pix-fmt '{name}' is no pixel format. Try yuv420p, or yuv420p10le.")


def _encoders(muxer: str, quality: Quality, source_codec: str | None) -> list[str]:
    if quality.codec:
        encoder = _named_encoder(quality.codec)
        if quality.lossless and encoder not in _LOSSLESS_OPTIONS:
            raise MtuError(f"{encoder} has no lossless mode. Leave out --codec or --lossless.")
        return [encoder]
    choices = list(_LOSSY_CHOICES.get(muxer, _H26X))
    if quality.lossless and "libx264" in choices:
        choices.insert(1, "libx264rgb")
        choices += {"mp4": ["libvpx-vp9", "ffv1"], "mov": ["png"]}.get(muxer, [])
    if source_codec == "prores" and "prores_ks" in choices and not quality.lossless:
        # An editor wants it back, though the encoder stops at 10 bits.
        return ["prores_ks", *(choices if quality.pixel_format else [])]
    choices.sort(key=lambda choice: choice != _SAME_FAMILY.get(source_codec or ""))
    return [choice for choice in choices if not quality.lossless or choice in _LOSSLESS_OPTIONS]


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


def _hard_to_play(encoding: Encoding, frame: av.VideoFrame, quality: Quality) -> list[str]:
    layout = layout_of(encoding.pixel_format)
    chroma = (
        {(1, 0): "4:2:2", (0, 0): "4:4:4"}.get(layout.shifts) if layout.family != "gray" else ""
    )
    if encoding.is_h264 and (chroma or layout.bits > 8):
        kind, plain = f"{chroma or '10-bit'} H.264", "yuv420p"
    elif encoding.encoder == "libx265" and (chroma or layout.bits > 10) and not quality.lossless:
        kind, plain = f"{chroma or '12-bit'} HEVC", "yuv420p10le" if layout.bits > 8 else "yuv420p"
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


def _named_encoder(name: str) -> str:
    try:
        codec = av.Codec(name, "w")
        if codec.type == "video":
            return codec.name
    except ValueError:
        pass
    raise MtuError(
        f"--codec '{name}' is no video encoder here. Try libx264, libx265, libsvtav1, libvpx-vp9, "
        "prores_ks, ffv1 or h264_nvenc."
    )


def _formats(encoder: str, frame: av.VideoFrame, unusual_too: bool) -> list[str]:
    if min(frame.width, frame.height) < _SHORTEST_SIDES.get(encoder, 1):
        return []
    listed = av.Codec(encoder, "w").video_formats
    names = (
        [f.name for f in listed if f.components and not f.has_palette] if listed else _PIPE_FORMATS
    )

    def fits(layout: Layout) -> bool:
        odd = frame.width % 2 ** layout.shifts[0] or frame.height % 2 ** layout.shifts[1]
        return (not odd or encoder in _ODD_SIZE_KEEPERS) and (
            not layout.alpha or encoder in _ALPHA_KEEPERS
        )

    unusual = ("mono", "ya") if encoder in _EXACT else ("gray",)  # few players show these
    usual = (name for name in names if not (name.startswith(unusual) or is_float(name)))
    return [name for name in (names if unusual_too else usual) if fits(layout_of(name))]


def _losses(source: Layout, kept: Layout) -> list[str]:
    """Gravest first, and empty where nothing is lost."""
    coarser = any(new > old for new, old in zip(kept.shifts, source.shifts, strict=True))
    return [
        "the colour" * (kept.family == "gray" != source.family),
        "the alpha channel" * (source.alpha > kept.alpha),
        "chroma detail" * (coarser and source.family != "gray"),
        f"the depth beyond {kept.bits} bits" * (kept.bits < source.bits),
    ]


def _lookahead(encoder: str, preset: str | None) -> str:
    """Frames inside the encoder are lost if the run is killed, so it may hold only so many."""
    slowest = ("slower", "veryslow", "placebo")
    if encoder == "libx264" and preset in (None, "fast", "medium", "slow", *slowest):
        return f"rc-lookahead={22 if preset in slowest else 30}:sync-lookahead=0"
    return "rc-lookahead=20" * (encoder == "libx265" and preset in slowest)


def _options(
    encoder: str, quality: Quality, frame: av.VideoFrame, notices: list[str]
) -> dict[str, str]:
    def does_not_apply(option: str) -> None:
        if quality.codec:
            raise MtuError(f"{encoder} takes no {option}. Leave it out, or choose another --codec.")
        notices.append(
            f"{option} does not apply: this output is {encoder}, which has no such setting."
        )

    options = dict((_LOSSLESS_OPTIONS if quality.lossless else _DEFAULT_OPTIONS).get(encoder, {}))
    own = {option.name for option in av.CodecContext.create(encoder, "w").supported_options.private}
    rate_control = next((name for name in ("crf", "cq") if name in own), None)  # cq is NVENC's
    if quality.crf is not None and not rate_control:
        does_not_apply("--crf")
    if rate_control and not quality.lossless:
        chosen = options.get("crf", _UNMEASURED_CRF) if quality.crf is None else f"{quality.crf:g}"
        options[rate_control] = chosen
    elif not quality.lossless and encoder not in (*_EXACT, *_DEFAULT_OPTIONS):
        options |= {"flags": "+qscale", "global_quality": "236", "qmax": "2"}  # ffmpeg's -q:v 2
    if quality.preset and "preset" not in own:
        does_not_apply("--preset")
    elif quality.preset and encoder == "libsvtav1" and quality.preset.isalpha():
        does_not_apply(f"--preset {quality.preset}")  # its presets are numbers
    elif quality.preset:
        options["preset"] = quality.preset
    if "a53cc" in own:
        options["a53cc"] = "1"
    if "udu_sei" in own and has_camcorder_data(frame):
        options["udu_sei"] = "1"
    if name := _PARAMETER_LISTS.get(encoder):
        entries = [
            options.get(name, ""),
            "log-level=none" * (encoder == "libx265"),
            _lookahead(encoder, quality.preset),
            *hdr_options(frame, encoder),
        ]
        options[name] = ":".join(filter(None, entries))
    return options
