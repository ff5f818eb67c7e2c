"""Scoring a model on footage that has no ground truth."""

from collections import deque
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import av
import numpy as np

from mtu_runtime import Session
from mtu_runtime.internal.commands import progress_bar
from mtu_video.internal import Excerpt, open_source, to_rgb

from .._material.training_clip import Floats
from .metrics import psnr
from .references import LEADS, aligned_reference, moved_onto, sharper_frames, sharpness

_MOST_SCORED = 40
_WARM_UP = 8  # frames, after which the state is as good as that of an unbroken stream


def video_report(session: Session, video: Path) -> dict[str, Any]:
    with progress_bar("frames") as progress:
        frames = progress.track(_frames(video), description="Searching")
        sharpnesses = [sharpness(_picture(frame)) for frame in frames]
        found = list(sharper_frames(sharpnesses).items())
        spread = np.linspace(0, len(found) - 1, min(len(found), _MOST_SCORED)).round()
        chosen = dict(found[int(place)] for place in spread)
        triples = progress.track(
            _triples(session, video, chosen), len(chosen), description="Scoring"
        )
        scored = [row for triple in triples if (row := _scores(*triple))]
    report: dict[str, Any] = {"frames": len(sharpnesses), "scored": scored}
    for key in ("gain", "brightness_shift", "true_brightness_shift", "matched"):
        report[key] = float(np.mean([row[key] for row in scored])) if scored else None
    return report


def video_lines(report: dict[str, Any]) -> Iterator[str]:
    soon = f"{LEADS[0]} to {LEADS[-1]} frames later"
    gains = [row["gain"] for row in report["scored"]]
    if not gains:
        yield (
            f"None of the {report['frames']} frames is much blurrier than a view of the same scene "
            f"{soon}, so there is nothing to score. Try a clip in which the camera shakes, "
            "then steadies."
        )
        return
    yield (
        f"Means of {len(gains)} of {report['frames']} frames, each against a sharper one {soon}, "
        f"on the {report['matched']:.0%} of the picture that matches."
    )
    yield f"gain        {report['gain']:+.2f} dB, from {min(gains):+.2f} to {max(gains):+.2f}"
    yield (
        f"brightness  {report['brightness_shift']:+.2f} levels of 255, where the sharper frames "
        f"differ from the input by {report['true_brightness_shift']:+.2f}"
    )


def video_size(video: Path) -> tuple[int, int]:
    first = next(_frames(video))
    return first.height, first.width


def _frames(video: Path) -> Iterator[av.VideoFrame]:
    return open_source(str(video.absolute()), Excerpt()).frames()


def _picture(frame: av.VideoFrame) -> Floats:
    return to_rgb(frame) / np.float32(65535)


def _triples(
    session: Session, video: Path, chosen: dict[int, int]
) -> Iterator[tuple[int, Floats, Floats, Floats]]:
    """Each chosen frame's number, its input, its result and its sharper frame.

    The model runs only on the stretches that lead up to those frames.
    """
    needed = {i for at, later in chosen.items() for i in range(at - _WARM_UP, later + 1)}
    pushed: deque[tuple[int, Floats]] = deque()
    waiting: dict[int, tuple[Floats, Floats]] = {}
    for index, frame in enumerate(islice(_frames(video), max(needed, default=-1) + 1)):
        if index not in needed:
            session.reset()
            pushed.clear()
            continue
        picture = _picture(frame)
        pushed.append((index, picture))
        for restored in session.push(picture):
            at, given = pushed.popleft()
            if at in chosen:
                waiting[at] = given, restored
        for at in [at for at in waiting if chosen[at] == index]:
            yield at, *waiting.pop(at), picture


def _scores(index: int, given: Floats, restored: Floats, later: Floats) -> dict[str, float] | None:
    reference = aligned_reference(given, later)
    if reference is None:
        return None
    before, after, truth = (p[reference.matches] for p in (given, restored, reference.picture))
    # Blur widens what is bright, and the flow follows it. One alignment would favour the input.
    # The result's is found at the input's brightness, or the flow would hide a part of a shift.
    levelled = (restored + (given - restored).mean()).clip(0, 1)
    own_truth = moved_onto(levelled, later)[reference.matches]
    return {
        "frame": index,
        "gain": psnr(after, own_truth) - psnr(before, truth),
        "brightness_shift": 255 * float((after - before).mean()),
        "true_brightness_shift": 255 * float((truth - before).mean()),
        "matched": float(reference.matches.mean()),
    }
