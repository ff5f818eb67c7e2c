"""Where a live input comes from: a URL, a capture device, or stdin."""

import errno
import sys
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Self

import av
from av.container import InputContainer

from mtu_runtime import MtuError
from mtu_runtime.internal.messages import listed

from .._read.libav import is_input_option
from .._read.opening import PIPE
from .._read.urls import Url, is_url
from .network import SCHEMES, network_options, reason_for, remedy_for
from .options import LiveOptions

TEST_PATTERN = "lavfi"
_DEVICES = ("v4l2", "dshow", "avfoundation", "x11grab", "gdigrab", TEST_PATTERN)
# None of these can name another address, as HLS, DASH, SDP and concat can.
_STREAMS = (
    *("mpegts", "flv", "live_flv", "matroska", "mov", "nut", "asf", "avi", "ogg", "mpeg"),
    *("mpjpeg", "mjpeg", "h264", "hevc", "yuv4mpegpipe"),
)
_GUARDS = ("protocol_whitelist", "format_whitelist", "enable_drefs")
_PROBING = {"analyzeduration": str(3 * av.time_base), "fpsprobesize": "0"}
_OF_SCHEMES = {
    "rtsp": {"rtsp_flags": "prefer_tcp"},  # UDP loses parts of large frames.
    "udp": {"overrun_nonfatal": "1", "buffer_size": str(4 << 20)},
}


@dataclass(frozen=True)
class Inlet:
    name: str  # as it is shown
    url: Url | None
    form: str | None
    place: str = field(repr=False)
    options: dict[str, str] = field(repr=False)

    @classmethod
    def of(cls, name: str, live: LiveOptions, rate: Fraction | None) -> Self:
        form, given = live.input_format, live.input_options
        for key in given:
            if key in _GUARDS or not is_input_option(key):
                raise MtuError(
                    f"--input-option '{key}' is no option that an input takes here. See "
                    "`ffmpeg -h demuxer=NAME` or `ffmpeg -h protocol=NAME`."
                )
        if not (is_url(name) or name == PIPE):
            built = ",".join(av.formats_available).split(",")
            if form not in (devices := [device for device in _DEVICES if device in built]):
                raise MtuError(
                    f"--format '{form}' is no capture device here, where there are "
                    f"{listed(devices)}. A file needs no --format."
                )
            options = {"protocol_whitelist": "file"} | ({"framerate": str(rate)} if rate else {})
            # A filter graph may hold a URL, and with it a password.
            return cls(form if "://" in name else name, None, form, name, options | given)
        if form not in (None, *_STREAMS):
            raise MtuError(f"--format '{form}' is no stream. Give one of {', '.join(_STREAMS)}.")
        options = _PROBING | {"format_whitelist": ",".join(_STREAMS)}
        if name == PIPE:
            if sys.stdin.isatty():
                raise MtuError("The input is '-', but nothing is piped in. Pipe a stream.")
            return cls("stdin", None, form, "pipe:0", options | given)
        url = Url.parse(name, SCHEMES, "an input")
        family = url.scheme.removesuffix("s")
        if family == "rtsp":
            if form:
                raise MtuError("RTSP states its own format. Leave --format out.")
            options["format_whitelist"] = "rtsp,mpegts,asf"  # It may carry the other two.
        options |= network_options(url) | _OF_SCHEMES.get(family, {})
        return cls(url.shown, url, form, url.secret, options | given)

    @property
    def is_device(self) -> bool:
        return self.form in _DEVICES

    @property
    def is_web(self) -> bool:
        return self.url is not None and self.url.scheme.startswith("http")

    @property
    def can_reconnect(self) -> bool:
        return bool(self.url) or (self.is_device and self.form != TEST_PATTERN)

    def open(self, timeout: float) -> InputContainer:
        return av.open(
            self.place,
            "r",
            self.form,
            container_options=self.options,
            timeout=timeout,
            metadata_errors="replace",
        )

    def refusal(self, error: Exception, timeout: float) -> MtuError:
        """The error for a first opening that failed."""
        is_misread = isinstance(error, av.error.InvalidDataError)
        if not self.is_device and (is_misread or getattr(error, "errno", None) == errno.EINVAL):
            return MtuError(
                f"'{self.name}' gives no video stream that can be read. Playlists such as HLS "
                "are refused, and a raw stream may need --format."
            )
        remedy = remedy_for(error, self.url) if self.url else "Check its name and its options."
        return MtuError(f"Cannot open '{self.name}': {reason_for(error, timeout)}. {remedy}")
