"""Telling a URL from a file's name, and showing one without its secrets."""

import os
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Self

from mtu_runtime import MtuError

_HIDDEN = "***"
_SCHEME = re.compile(r"([a-z][a-z0-9+.-]+)://", re.IGNORECASE)  # One letter is a Windows drive.
_HOST = re.compile(r"(\[[0-9a-f:.%\w]+\]|[\w.-]*)(:(?P<port>[0-9]{1,5}))?", re.IGNORECASE)
_HIGHEST_PORT = 65535


def is_url(name: str) -> bool:
    """Whether the name has the form of a URL, of any scheme, and is no place on a disk."""
    if not _SCHEME.match(name):
        return False
    # The system reads a://b as the file b in the folder a:, and whatever could be that stays that.
    return not (os.path.lexists(name) or os.path.isdir(os.path.dirname(name.rstrip("/"))))


def shown(name: str) -> str:
    """The name for messages and reports. A URL loses each part in which secrets are put."""
    if not is_url(name):
        return name
    scheme, _, rest = name.partition("://")
    login, at, rest = rest.rpartition("@")
    if re.search(r"[/?].*[=?]|\?", login):  # That @ may lie inside a password in the query.
        return f"{scheme}://{_HIDDEN}"
    rest, query, _ = rest.replace("#", "?").partition("?")
    host, *parts = rest.split("/")
    if not _HOST.fullmatch(host):
        return f"{scheme}://{_HIDDEN}"
    # Some cameras take the password in the path, and RTMP's last part is the stream key.
    secret = next((i for i, part in enumerate(parts) if re.search(r"[=:;&\s]|%3[dD]", part)), None)
    if scheme.lower().startswith("rtmp") and len(parts) > 1 and secret != 0:
        secret = 1
    parts = parts if secret is None else [*parts[:secret], _HIDDEN]
    place = "/".join([host, *parts])
    return f"{scheme}://{at and _HIDDEN + at}{place}{query and query + _HIDDEN}"


@dataclass(frozen=True)
class Url:
    """A URL that the user gave. Only FFmpeg may be given its `secret` form."""

    scheme: str
    shown: str
    secret: str = field(repr=False)

    @classmethod
    def parse(cls, name: str, schemes: Collection[str], role: str) -> Self:
        """`role` says what the URL is for, as in 'an input'."""
        given, _, rest = name.partition("://")
        scheme = given.lower()
        if scheme not in schemes:
            raise MtuError(
                f"'{shown(name)}' cannot be {role}. Give a file, or a URL of one of these "
                f"schemes: {', '.join(schemes)}."
            )
        authority = re.split(r"[/?#]", rest)[0]
        host = _HOST.fullmatch(authority.rpartition("@")[2])
        if not (host and authority and name.isprintable()) or (
            int(host["port"] or 0) > _HIGHEST_PORT
        ):
            raise MtuError(
                f"'{shown(name)}' has no valid host and port. In a password, write / as %2F, "
                "? as %3F and # as %23."
            )
        if scheme in ("udp", "tcp") and not host["port"]:
            raise MtuError(f"'{shown(name)}' has no port. Add one, as in {scheme}://host:5000.")
        return cls(scheme, shown(name), f"{scheme}://{rest}")
