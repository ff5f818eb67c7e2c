"""What the connections in and out share: FFmpeg's options, its errors, and trying again."""

import errno
import math
import ssl
import time
from threading import Event

import av

from .._read.urls import Url

# The protocols that each scheme is built on. FFmpeg may open no other, and so no file.
_PROTOCOLS = {
    "rtsp": "tcp,udp,rtp",
    "rtsps": "tls,tcp,udp,rtp",
    "rtmp": "rtmp,tcp",
    "rtmps": "rtmps,tls,tcp",
    "udp": "udp",
    "tcp": "tcp",
    "http": "http,https,tls,tcp,httpproxy",
    "https": "https,tls,tcp,httpproxy",
}
SCHEMES = tuple(_PROTOCOLS)
_FIRST_WAIT, _LONGEST_WAIT = 0.25, 8.0  # seconds between two tries
_STEADY_SECONDS = 10  # After a connection that lasted this long, the waits start short again.


def network_options(url: Url) -> dict[str, str]:
    # FFmpeg accepts any certificate unless it is told to check, and the wheel's has no authorities.
    options = {"protocol_whitelist": _PROTOCOLS[url.scheme], "tls_verify": "1"}
    if authorities := ssl.get_default_verify_paths().cafile:
        options["ca_file"] = authorities
    return options


def reason_for(error: Exception, timeout: float) -> str:
    """Why a connection failed. The error's own text would hold the whole URL."""
    if isinstance(error, TimeoutError):
        return f"there was no answer for {timeout:g} s"
    if isinstance(error, av.error.EOFError):
        return "the other side closed the connection"
    return str(getattr(error, "strerror", None) or type(error).__name__)


def remedy_for(error: Exception, url: Url) -> str:
    if isinstance(error, av.error.HTTPUnauthorizedError | av.error.HTTPForbiddenError):
        return "Check the user's name and the password."
    if isinstance(error, TimeoutError):
        return "Check the address and the server, or raise --timeout."
    if url.scheme.endswith("s") and getattr(error, "errno", None) == errno.EIO:
        return "Check the address, and that SSL_CERT_FILE or the system trusts the certificate."
    return "Check the address and the server."


class Backoff:
    """The waits between the tries to reconnect. An outage may last `patience` seconds."""

    def __init__(self, patience: float, cancelled: Event) -> None:
        self._patience, self._cancelled = patience, cancelled
        self._wait, self._deadline = _FIRST_WAIT, math.inf
        self._tried = time.monotonic()

    def begin_outage(self) -> None:
        now = time.monotonic()
        if now - self._tried > _STEADY_SECONDS:
            self._wait = _FIRST_WAIT
        self._tried, self._deadline = now, now + self._patience

    def wait(self) -> bool:
        """Return whether to try again. A try that took long has already waited."""
        if time.monotonic() >= self._deadline:
            return False
        due = min(self._tried + self._wait, self._deadline)
        is_cancelled = self._cancelled.wait(max(due - time.monotonic(), 0))
        self._tried, self._wait = time.monotonic(), min(2 * self._wait, _LONGEST_WAIT)
        return not is_cancelled
