"""The options of mtu-run for live inputs and streamed outputs."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated, Any

from typer import Option

from mtu_runtime import MtuError
from mtu_runtime.internal.messages import notice

from .._live.options import LiveOptions
from .._read.opening import PIPE
from .._read.urls import is_url, shown

FormatOption = Annotated[
    str | None,
    Option("--format", metavar="NAME", help="Read INPUT as a capture device, such as v4l2."),
]
InputOptionOption = Annotated[
    list[str] | None,
    Option(
        "--input-option",
        metavar="KEY=VALUE",
        help="An FFmpeg option of a live input, such as video_size=1280x720. It may be repeated.",
    ),
]
ContainerOption = Annotated[
    str | None,
    Option("--container", metavar="NAME", help="What a pipe carries, such as ts. [default: y4m]"),
]
MaxDelayOption = Annotated[
    str | None,
    Option(metavar="SECONDS", help="Drop live frames to stay within this delay. [default: 1]"),
]
TimeoutOption = Annotated[
    str | None,
    Option(metavar="SECONDS", help="Take a connection as lost after this silence. [default: 10]"),
]
ReconnectOption = Annotated[
    str | None,
    Option(metavar="SECONDS", help="Give up after an outage this long. [default: never]"),
]


def parse_live_options(
    inputs: list[str],
    output: str | None,
    *,
    max_delay: str | None,
    timeout: str | None,
    reconnect: str | None,
    input_format: str | None,
    input_options: Sequence[str] | None,
    container: str | None,
) -> LiveOptions:
    times: dict[str, Any] = {
        name: _seconds(f"--{name.replace('_', '-')}", text, least, most)
        for name, text, least, most in (
            ("max_delay", max_delay, 0.05, 60),
            ("timeout", timeout, 0.5, 3600),
            ("reconnect", reconnect, 0, math.inf),
        )
        if text is not None
    }
    pairs = [text.partition("=") for text in input_options or ()]
    if not all(key.lstrip("-") and value and key.isprintable() for key, _, value in pairs):
        # The text is not repeated, since it may be a header with a password.
        raise MtuError("--input-option takes KEY=VALUE, such as video_size=1280x720.")
    options = {key.lstrip("-"): value for key, _, value in pairs}
    if input_format is not None and len(inputs) > 1:
        raise MtuError("--format reads one live input. Give each a command of its own.")
    is_live = (
        is_url(inputs[0]) or input_format is not None or (inputs[0] == PIPE and bool(max_delay))
    )
    to_url = is_url(output or "")
    to_pipe = output == PIPE or (output is None and (is_live or inputs[0] == PIPE))
    if container is not None and not (to_url or to_pipe):
        raise MtuError("A file's name chooses its container. Leave --container out.")
    for option, is_idle in (
        ("--max-delay", max_delay),
        ("--input-option", options),
        ("--timeout", timeout and not to_url),
        ("--reconnect", reconnect and not to_url),
    ):
        if is_idle and not is_live:
            notice(f"{option} does not apply: the input is not live.")
    return LiveOptions(
        **times,
        has_live_input=is_live,
        input_format=input_format,
        input_options=options,
        container=container,
    )


def _seconds(option: str, text: str, least: float, most: float) -> float:
    with suppress(ValueError):
        if least <= float(text) <= most:
            return float(text)
    bounds = f"from {least:g} to {most:g}" if most < math.inf else f"from {least:g} up"
    raise MtuError(f"{option} is '{shown(text)}'. Give seconds {bounds}.")
