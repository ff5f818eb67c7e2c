"""The options of mtu-run that say how the video is read and encoded."""

import re
from collections.abc import Sequence
from fractions import Fraction
from typing import Annotated

from typer import Option

from mtu_runtime import MtuError

from .._write.encoders import Quality, checked_pixel_format

BitrateOption = Annotated[
    str | None,
    Option("--bitrate", metavar="RATE", help="Aim at this many bits a second, such as 8M."),
]
EncoderOptionOption = Annotated[
    list[str] | None,
    Option(
        "--encoder-option",
        metavar="KEY=VALUE",
        help="An option of the FFmpeg encoder, such as tune=film. It may be repeated.",
    ),
]
DeinterlaceOption = Annotated[
    bool, Option("--deinterlace", help="Deinterlace first, with FFmpeg's bwdif filter.")
]

_MULTIPLES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9}
_LEAST_BITRATE, _MOST_BITRATE = 10**3, 2 * 10**9


def parse_quality(
    *,
    codec: str | None,
    crf: float | None,
    preset: str | None,
    lossless: bool,
    pix_fmt: str | None,
    bitrate: str | None,
    encoder_options: Sequence[str] | None,
) -> Quality:
    """Check what can be checked before the input has chosen the encoder."""
    given = {"--lossless": lossless, "--crf": crf is not None, "--bitrate": bitrate is not None}
    rate_controls = [option for option, is_given in given.items() if is_given]
    if len(rate_controls) > 1:
        first, second = rate_controls[:2]
        raise MtuError(f"{first} and {second} contradict each other. Leave one out.")
    return Quality(
        codec,
        crf,
        preset,
        lossless,
        None if pix_fmt is None else checked_pixel_format(pix_fmt),
        None if bitrate is None else _bitrate(bitrate),
        # As in ffmpeg, the last value of a key counts.
        tuple(sorted(dict(map(_key_and_value, encoder_options or ())).items())),
    )


def _bitrate(text: str) -> int:
    if found := re.fullmatch(r"([0-9]{1,10}(?:\.[0-9]{1,6})?)([kmg]?)", text.lower()):
        bits = round(Fraction(found[1]) * _MULTIPLES[found[2]])
        if _LEAST_BITRATE <= bits <= _MOST_BITRATE:
            return bits
    raise MtuError(f"--bitrate is '{text}'. Give bits a second from 1k to 2G, such as 2500k or 8M.")


def _key_and_value(text: str) -> tuple[str, str]:
    key, _, value = text.partition("=")
    if not (key.lstrip("-") and value and text.isprintable()):
        raise MtuError(f"--encoder-option is '{text}'. Give KEY=VALUE, such as tune=film.")
    return key.lstrip("-").removesuffix(":v"), value
