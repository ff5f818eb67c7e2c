"""mtu-eval's reports as text. Each function takes a report for each model, by the model's name."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from .references import LEADS

Reports = Mapping[str, dict[str, Any]]


def pairs_lines(reports: Reports) -> Iterator[str]:
    first = next(iter(reports.values()))
    yield (
        f"Means of {first['frames']} frames. 'Aligned' is after the best translation, as in the "
        "paper."
    )
    rows = [_picture_row("input", first["input"])]
    motion = {}
    for name, report in reports.items():
        alone = len(reports) == 1
        rows.append(_picture_row("restored" if alone else name, report["restored"]))
        rows.append(_picture_row("gain" if alone else "  gain", report["gain"], sign="+"))
        if "motion_compensated" in report:
            motion["unaligned"] = report["motion_unaligned"]
            motion["compensated" if alone else name] = report["motion_compensated"]
    yield from _table(["plain PSNR", "plain SSIM", "aligned PSNR", "aligned SSIM"], rows)
    if motion:
        yield "Motion accuracy: the last sharp frame against this one, at quarter size."
        yield from _table(["PSNR", "SSIM"], [_picture_row(*item) for item in motion.items()])


def video_lines(reports: Reports) -> Iterator[str]:
    first = next(iter(reports.values()))
    soon = f"{LEADS[0]} to {LEADS[-1]} frames later"
    yield f"Features that match between neighbours, over all {first['frames']} frames:"
    plain = first["feature_matches"]
    matches = [("input", plain["input"]), ("unsharp mask", plain["unsharp_mask"])]
    matches += [(name, report["feature_matches"]["restored"]) for name, report in reports.items()]
    rows = [[name, *map(_count, counts.values())] for name, counts in matches]
    yield from _table(["mean", "worst fifth"], rows)
    if not first["scored"]:
        yield (
            f"None of the {first['frames']} frames is much blurrier than a view of the same scene "
            f"{soon}, so there is no gain to report. For one, try a clip in which the camera "
            "shakes, then steadies."
        )
        return
    yield (
        f"Means of {len(first['scored'])} of {first['frames']} frames, each against a sharper one "
        f"{soon}, on the {first['matched']:.0%} of the picture that matches:"
    )
    rows = []
    for name, report in reports.items():
        gains = [row["gain"] for row in report["scored"]]
        decibels = (f"{gain:+.2f} dB" for gain in (report["gain"], min(gains), max(gains)))
        rows.append([name, *decibels, f"{report['brightness_shift']:+.2f}"])
    yield from _table(["gain", "worst", "best", "brightness"], rows)
    yield (
        "Brightness is the shift in levels of 255. The sharper frames differ from the input by "
        f"{first['true_brightness_shift']:+.2f}."
    )


def _picture_row(name: str, scores: dict[str, float], sign: str = "") -> list[str]:
    digits = {key: 4 if key.endswith("ssim") else 2 for key in scores}
    return [name, *(f"{value:{sign}.{digits[key]}f}" for key, value in scores.items())]


def _count(value: float | None) -> str:
    return "-" if value is None else f"{value:.0f}"


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[str]:
    lines = [["", *headings], *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for name, *cells in lines:
        yield "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
