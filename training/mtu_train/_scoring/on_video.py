"""Scoring a model on footage that has no ground truth."""

from collections import deque
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby, islice
from pathlib import Path
from typing import Any

import numpy as np

from mtu_runtime import Session
from mtu_runtime.internal.commands import progress_bar
from mtu_video.internal import Excerpt, open_source, to_rgb

from .._material.training_clip import Floats
from .feature_matches import MatchCounter, summary, unsharp_masked
from .metrics import psnr
from .references import aligned_reference, moved_onto, sharper_frames, sharpness

_MOST_SCORED = 40
_WARM_UP = 8  # frames, after which the state is as good as that of an unbroken stream
_Restored = tuple[int, Floats, Floats]  # a frame's number, its input and its result


@dataclass
class ScoredVideo:
    """A video or a folder of images. What does not depend on the model is worked out once."""

    path: Path
    excerpt: Excerpt = field(default_factory=Excerpt)
    crop: tuple[int, int] | None = None  # the height and width of the middle part that is scored
    most_scored: int = _MOST_SCORED

    def pictures(self) -> Iterator[Floats]:
        with open_source(str(self.path.absolute()), self.excerpt) as source:
            for frame in source.frames():
                picture = to_rgb(frame)
                yield (middle_of(picture, self.crop) if self.crop else picture) / np.float32(65535)

    @cached_property
    def size(self) -> tuple[int, int]:
        height, width = next(self.pictures()).shape[:2]
        return height, width

    @cached_property
    def sharpnesses(self) -> list[float]:
        return [sharpness(picture) for picture in _tracked(self.pictures(), "Searching")]

    @cached_property
    def chosen(self) -> dict[int, int]:
        """The frames to score, spread over the video, each with the number of its sharper frame."""
        found = list(sharper_frames(self.sharpnesses).items())
        spread = np.linspace(0, len(found) - 1, min(len(found), self.most_scored)).round()
        return dict(found[int(place)] for place in spread)

    @cached_property
    def plain_matches(self) -> dict[str, dict[str, float | None]]:
        given, unsharp = MatchCounter(), MatchCounter()
        for picture in _tracked(self.pictures(), "Matching", len(self.sharpnesses)):
            given.add(picture)
            unsharp.add(unsharp_masked(picture))
        return {"input": summary(given.counts), "unsharp_mask": summary(unsharp.counts)}


def middle_of(picture: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    top, left = (max(have - want, 0) // 2 for have, want in zip(picture.shape, size, strict=False))
    return picture[top : top + size[0], left : left + size[1]]


def video_report(session: Session, video: ScoredVideo) -> dict[str, Any]:
    """Runs the model on every frame."""
    count, matches = len(video.sharpnesses), MatchCounter()

    def counted() -> Iterator[_Restored]:
        for index, given, restored in _restored(session, video.pictures(), range(count)):
            matches.add(restored)
            yield index, given, restored

    scored = list(_against_sharper_frames(_tracked(counted(), "Scoring", count), video.chosen))
    report: dict[str, Any] = {"frames": count, "scored": scored}
    for key in ("gain", "brightness_shift", "true_brightness_shift", "matched"):
        report[key] = float(np.mean([row[key] for row in scored])) if scored else None
    report["feature_matches"] = video.plain_matches | {"restored": summary(matches.counts)}
    return report


def quick_gain(session: Session, video: ScoredVideo) -> float | None:
    """The report's gain alone. The model runs only on the frames that lead up to those scored."""
    needed = {i for at, later in video.chosen.items() for i in range(at - _WARM_UP, later + 1)}
    pictures = islice(video.pictures(), max(needed, default=-1) + 1)
    scored = _against_sharper_frames(_restored(session, pictures, needed), video.chosen)
    gains = [row["gain"] for row in scored]
    return float(np.mean(gains)) if gains else None


def _tracked(items: Iterable[Any], description: str, total: int | None = None) -> Iterator[Any]:
    with progress_bar("frames") as progress:
        yield from progress.track(items, total, description=description)


def _restored(
    session: Session, pictures: Iterable[Floats], needed: Container[int]
) -> Iterator[_Restored]:
    """Each stretch of needed frames is restored as a clip of its own."""
    waiting: deque[tuple[int, Floats]] = deque()
    for is_needed, stretch in groupby(enumerate(pictures), lambda item: item[0] in needed):
        if is_needed:
            for index, picture in stretch:
                waiting.append((index, picture))
                yield from ((*waiting.popleft(), result) for result in session.push(picture))
            yield from ((*waiting.popleft(), result) for result in session.flush())


def _against_sharper_frames(
    frames: Iterable[_Restored], chosen: dict[int, int]
) -> Iterator[dict[str, float]]:
    waiting: dict[int, tuple[Floats, Floats]] = {}
    for index, given, restored in frames:
        if index in chosen:
            waiting[index] = given, restored
        for at in [at for at in waiting if chosen[at] == index]:
            if row := _scores(at, *waiting.pop(at), later=given):
                yield row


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
