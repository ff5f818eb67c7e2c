"""What the user asked of the encoder, and the FFmpeg options that follow from it."""

import difflib
from dataclasses import dataclass

import av
from av.codec.context import OptionFlags

from mtu_runtime import MtuError

from .._metadata.side_data import has_camcorder_data, hdr_options

EXACT = ("ffv1", "png", "rawvideo", "qtrle", "huffyuv", "ffvhuff", "utvideo", "magicyuv")
LOSSLESS_OPTIONS = {
    "libx264": {"qp": "0"},
    "libx264rgb": {"qp": "0"},
    "libx265": {"x265-params": "lossless=1"},
    "libvpx-vp9": {"lossless": "1"},
    "h264_nvenc": {"tune": "lossless"},
    "hevc_nvenc": {"tune": "lossless"},
} | {name: {} for name in EXACT}
# The CRFs come from benchmarks/default_quality.py.
_DEFAULT_OPTIONS = {
    "libx264": {"crf": "18"},
    "libx264rgb": {"crf": "18"},
    "libx265": {"crf": "18"},
    "libvpx-vp9": {"crf": "24", "cpu-used": "3", "row-mt": "1"},
    "libsvtav1": {"crf": "24"},
    "prores_ks": {"profile": "auto", "qscale": "3"},
}
# A streamed frame must leave the encoder at once, and a keyframe must come where one is asked for.
_X26X_STREAMED = {"preset": "veryfast", "tune": "zerolatency", "forced-idr": "1"}
_VPX_STREAMED = {"deadline": "realtime", "cpu-used": "8", "lag-in-frames": "0"}
_NVENC_STREAMED = {"zerolatency": "1", "delay": "0", "rc-lookahead": "0", "forced-idr": "1"}
_STREAMED_OPTIONS = {
    **dict.fromkeys(("libx264", "libx264rgb", "libx265"), _X26X_STREAMED),
    **dict.fromkeys(("libvpx", "libvpx-vp9"), _VPX_STREAMED),
    **dict.fromkeys(("h264_nvenc", "hevc_nvenc", "av1_nvenc"), _NVENC_STREAMED),
    "libsvtav1": {"preset": "10", "svtav1-params": "pred-struct=1"},
}
_UNMEASURED_CRF = "12"
_FINE_QUANTISER = {"flags": "+qscale", "global_quality": "236", "qmax": "2"}  # ffmpeg's -q:v 2
_PARAMETER_LISTS = {
    "libx264": "x264-params",
    "libx265": "x265-params",
    "libsvtav1": "svtav1-params",
}
_RATE_CONTROLS = ("b", "crf", "cq", "qp", "global_quality")
_WITHOUT_BITRATE = (*EXACT, "prores_ks", "prores", "prores_aw", "dnxhd", "v210", "cfhd", "dvvideo")
_OF_THE_FRAMES = ("video_size", "pixel_format", "time_base")  # The input decides these.
_SLOWEST_PRESETS = ("slower", "veryslow", "placebo")


@dataclass(frozen=True)
class Quality:
    """What the user asked of the encoder."""

    codec: str | None = None
    crf: float | None = None
    preset: str | None = None
    lossless: bool = False
    pixel_format: str | None = None
    bitrate: int | None = None  # in bits a second
    encoder_options: tuple[tuple[str, str], ...] = ()
    grey_as_444: bool = False  # Release 0.1.0 encoded grey so, and a job that it began goes on so.
    is_streamed: bool = False  # whether each frame is sent on as soon as it is encoded
    needs_sound_header: bool = False  # whether the sound must be described before it begins

    def as_options(self) -> dict[str, str]:
        """The values by the user's names for them, as a job's progress stores them.

        Progress of format 1 lacks the later options, so those appear only when they are given.
        """
        options = {
            "--codec": str(self.codec),
            "--crf": str(self.crf),
            "--preset": str(self.preset),
            "--lossless": str(self.lossless),
            "--pix-fmt": str(self.pixel_format),
        }
        if self.bitrate:
            options["--bitrate"] = str(self.bitrate)
        if self.encoder_options:
            options["--encoder-option"] = " ".join(map("=".join, self.encoder_options))
        return options

    def given(self) -> list[str]:
        """The names of the options that were given, of those that only a video encoder takes."""
        values = {"--codec": self.codec, "--crf": self.crf, "--preset": self.preset}
        values |= {"--bitrate": self.bitrate}
        names = [name for name, value in values.items() if value is not None]
        return [*names, "--encoder-option"] if self.encoder_options else names


def options_for(
    encoder: str, quality: Quality, frame: av.VideoFrame
) -> tuple[dict[str, str], list[str]]:
    """The encoder's options, and a notice for each of the user's that does not apply."""
    notices = []

    def does_not_apply(option: str) -> None:
        if quality.codec:
            raise MtuError(f"{encoder} takes no {option}. Leave it out, or choose another --codec.")
        notices.append(
            f"{option} does not apply: this output is {encoder}, which has no such setting."
        )

    supported = av.CodecContext.create(encoder, "w").supported_options
    own = {option.name for option in supported.private}
    for_video = OptionFlags.ENCODING_PARAM | OptionFlags.VIDEO_PARAM
    common = {option.name for option in supported.generic if for_video in option.flags}
    _check_keys(encoder, quality, (own | common) - set(_OF_THE_FRAMES))
    extras = dict(quality.encoder_options)
    options = dict((LOSSLESS_OPTIONS if quality.lossless else _DEFAULT_OPTIONS).get(encoder, {}))
    if quality.is_streamed:
        options |= _STREAMED_OPTIONS.get(encoder, {})
    rate_control = next((name for name in ("crf", "cq") if name in own), None)  # NVENC has cq.
    if quality.crf is not None and not rate_control:
        does_not_apply("--crf")
    if quality.bitrate and encoder in _WITHOUT_BITRATE:
        does_not_apply("--bitrate")
    elif quality.bitrate or (quality.crf is None and extras.keys() & _RATE_CONTROLS):
        options.pop("crf", None)  # It would overrule any other rate control.
        options |= {"b": str(quality.bitrate)} if quality.bitrate else {}
    elif rate_control == "cq" and quality.crf is not None and quality.crf < 1:
        options["cq"] = "1"
        notices.append(f"{encoder} takes 0 for 'automatic', so it gets its finest quality, 1.")
    elif rate_control and not quality.lossless:
        chosen = options.get("crf", _UNMEASURED_CRF) if quality.crf is None else f"{quality.crf:g}"
        options[rate_control] = chosen
    elif not quality.lossless and encoder not in (*EXACT, *_DEFAULT_OPTIONS):
        options |= _FINE_QUANTISER
    if quality.preset and "preset" not in own:
        does_not_apply("--preset")
    elif quality.preset and encoder == "libsvtav1" and quality.preset.isalpha():
        does_not_apply(f"--preset {quality.preset}")  # Its presets are numbers.
    elif quality.preset:
        options["preset"] = quality.preset
    if "a53cc" in own:
        options["a53cc"] = "1"
    if "udu_sei" in own and has_camcorder_data(frame):
        options["udu_sei"] = "1"
    if name := _PARAMETER_LISTS.get(encoder):
        entries = [
            options.get(name, ""),
            "log-level=none" if encoder == "libx265" else "",
            _lookahead(encoder, extras.get("preset", quality.preset), quality),
            *hdr_options(frame, encoder),
            extras.pop(name, ""),
        ]
        options[name] = ":".join(filter(None, entries))
    if flags := extras.pop("flags", ""):  # Without a sign, they would replace the muxer's flags.
        options["flags"] = options.get("flags", "") + (flags if flags[0] in "+-" else f"+{flags}")
    return options | extras, notices


def _check_keys(encoder: str, quality: Quality, known: set[str]) -> None:
    for key, _ in quality.encoder_options:
        if key not in known:
            similar = difflib.get_close_matches(key, sorted(known), 1)
            remedy = f"Try '{similar[0]}', or see" if similar else "See"
            raise MtuError(
                f"--encoder-option '{key}' is no option of {encoder}. "
                f"{remedy} `ffmpeg -h encoder={encoder}`."
            )
        is_fixed = key in LOSSLESS_OPTIONS.get(encoder, {}) and not key.endswith("-params")
        if quality.lossless and (is_fixed or key in _RATE_CONTROLS):
            raise MtuError(
                f"--lossless and --encoder-option {key} contradict each other. Leave one out."
            )


def _lookahead(encoder: str, preset: str | None, quality: Quality) -> str:
    """Frames inside the encoder are lost if the run is killed, so it may hold only so many."""
    if quality.is_streamed:  # This holds under another tune too.
        none = {"libx264": "rc-lookahead=0:sync-lookahead=0", "libx265": "rc-lookahead=0:bframes=0"}
        return none.get(encoder, "")
    is_slowest = preset in _SLOWEST_PRESETS
    if encoder == "libx264" and (is_slowest or preset in (None, "fast", "medium", "slow")):
        return f"rc-lookahead={22 if is_slowest else 30}:sync-lookahead=0"
    return "rc-lookahead=20" if encoder == "libx265" and is_slowest else ""
