"""Choosing an encoder, a pixel format and options that keep what the input holds."""

from dataclasses import dataclass

import av

from .._errors import MtuError
from .pixel_formats import Layout, layout_of
from .side_data import hdr_options

_H26X = ("libx264", "libx265")
_LOSSY_CHOICES = {
    "matroska": (*_H26X, "ffv1"),
    "nut": (*_H26X, "ffv1"),
    "avi": ("libx264", "ffv1"),
    "mov": (*_H26X, "prores_ks"),
    "webm": ("libvpx-vp9",),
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
# Each keeps 40 dB or more on detailed footage.
_TRANSPARENT_OPTIONS = {
    "libx264": {"crf": "12"},
    "libx264rgb": {"crf": "12"},
    "libx265": {"crf": "11"},
    "libvpx-vp9": {"crf": "12", "cpu-used": "3", "row-mt": "1"},
    "libsvtav1": {"crf": "10"},
    "prores_ks": {"profile": "auto", "qscale": "3"},
}
_PARAMETER_LISTS = {
    "libx264": "x264-params",
    "libx265": "x265-params",
    "libsvtav1": "svtav1-params",
}
_ALPHA_KEEPERS = (*_EXACT, "prores_ks", "prores", "prores_aw", "libvpx-vp9", "libvpx")
_ODD_SIZE_KEEPERS = ("ffv1", "rawvideo", "libvpx-vp9", "libvpx", "mjpeg", "prores_ks")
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


@dataclass(frozen=True)
class Encoding:
    encoder: str
    pixel_format: str
    options: dict[str, str]
    losses: list[str]


def choose_encoding(
    frame: av.VideoFrame, muxer: str, quality: Quality, source_codec: str
) -> Encoding:
    source = layout_of(frame.format.name)
    encoders = _encoders(muxer, quality, source_codec)
    pairs = [(encoder, form) for encoder in encoders for form in _formats(encoder, frame)]
    if not pairs:
        raise MtuError(
            f"{encoders[0]} cannot encode {frame.width}x{frame.height} frames. Choose another "
            "--codec."
        )

    def cost(pair: tuple[str, str]) -> tuple[object, ...]:
        layout = layout_of(pair[1])
        return (
            [bool(loss) for loss in _losses(source, layout)],
            quality.lossless and layout != source,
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
        raise MtuError(
            f"--lossless would lose {' and '.join(losses)} with {encoder}. Write .mkv, with no "
            "--codec."
        )
    return Encoding(encoder, form, _options(encoder, quality, frame), losses)


def _encoders(muxer: str, quality: Quality, source_codec: str) -> list[str]:
    if quality.codec:
        encoder = _named_encoder(quality.codec)
        if quality.lossless and encoder not in _LOSSLESS_OPTIONS:
            raise MtuError(f"{encoder} has no lossless mode. Leave out --codec or --lossless.")
        return [encoder]
    choices = list(_LOSSY_CHOICES.get(muxer, _H26X))
    if quality.lossless and "libx264" in choices:
        choices.insert(1, "libx264rgb")
        choices += {"mp4": ["libvpx-vp9", "ffv1"], "mov": ["png"]}.get(muxer, [])
    if quality.crf is not None or quality.preset:  # they belong to the usual encoder
        return [choice for choice in choices if choice not in (*_EXACT, "prores_ks")] or choices
    if source_codec == "prores" and "prores_ks" in choices and not quality.lossless:
        return ["prores_ks"]  # an editor wants it back, though the encoder stops at 10 bits
    choices.sort(key=lambda choice: choice != _SAME_FAMILY.get(source_codec))
    return [choice for choice in choices if not quality.lossless or choice in _LOSSLESS_OPTIONS]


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


def _formats(encoder: str, frame: av.VideoFrame) -> list[str]:
    listed = av.Codec(encoder, "w").video_formats
    names = (
        [f.name for f in listed if f.components and not f.has_palette] if listed else _PIPE_FORMATS
    )

    def fits(layout: Layout) -> bool:
        odd = frame.width % 2 ** layout.shifts[0] or frame.height % 2 ** layout.shifts[1]
        return (not odd or encoder in _ODD_SIZE_KEEPERS) and (
            not layout.alpha or encoder in _ALPHA_KEEPERS
        )

    unusual = (
        ("mono", "ya", "grayf", "gbrpf") if encoder in _EXACT else ("gray",)
    )  # few players show these
    return [name for name in names if not name.startswith(unusual) and fits(layout_of(name))]


def _losses(source: Layout, kept: Layout) -> list[str]:
    """Gravest first, and empty where nothing is lost."""
    coarser = any(new > old for new, old in zip(kept.shifts, source.shifts, strict=True))
    return [
        "the colour" * (kept.family == "gray" != source.family),
        "the alpha channel" * (source.alpha > kept.alpha),
        "chroma detail" * (coarser and source.family != "gray"),
        f"the depth beyond {kept.bits} bits" * (kept.bits < source.bits),
    ]


def _options(encoder: str, quality: Quality, frame: av.VideoFrame) -> dict[str, str]:
    options = dict(
        (_LOSSLESS_OPTIONS if quality.lossless else _TRANSPARENT_OPTIONS).get(encoder, {})
    )
    own = {option.name for option in av.CodecContext.create(encoder, "w").supported_options.private}
    rate_control = next((name for name in ("crf", "cq") if name in own), None)  # cq is NVENC's
    if quality.crf is not None and not rate_control:
        raise MtuError(f"{encoder} takes no --crf. Leave it out, or choose another --codec.")
    if quality.preset and "preset" not in own:
        raise MtuError(f"{encoder} takes no --preset. Leave it out, or choose another --codec.")
    if rate_control and not quality.lossless:
        chosen = options.get("crf", "12") if quality.crf is None else f"{quality.crf:g}"
        options[rate_control] = chosen
    elif not quality.lossless and encoder not in (*_EXACT, *_TRANSPARENT_OPTIONS):
        options |= {"flags": "+qscale", "global_quality": "236", "qmax": "2"}  # ffmpeg's -q:v 2
    if quality.preset:
        options["preset"] = quality.preset
    if name := _PARAMETER_LISTS.get(encoder):
        entries = [
            options.get(name, ""),
            "log-level=none" * (encoder == "libx265"),
            *hdr_options(frame, encoder),
        ]
        options[name] = ":".join(filter(None, entries))
    return options
