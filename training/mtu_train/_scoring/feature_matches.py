"""How many features can be followed from one frame to the next.

This needs no ground truth, so it covers every frame. It is also what tracking, stabilising and 3D
reconstruction depend on.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from .._material.training_clip import Floats

_MOST_FEATURES = 4000
_DISTINCT = 0.75  # a match counts if it is this much closer than the second best
_SLACK = 1.5  # pixels by which a match may miss the geometry of the two views
_FEWEST_MATCHES = 15  # RANSAC fits almost any handful of points
_UNSHARP_SIGMA = 1.5


class MatchCounter:
    """Counts the matches between each frame that it is given and the one before."""

    def __init__(self) -> None:
        self._detector = cv2.ORB.create(_MOST_FEATURES)
        self._last: tuple[np.ndarray, np.ndarray | None] | None = None
        self.counts: list[int] = []

    def add(self, picture: Floats) -> None:
        grey = cv2.convertScaleAbs(cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY).clip(0), alpha=255)
        points, descriptors = self._detector.detectAndCompute(grey, None)
        places = np.array([point.pt for point in points], np.float32)
        if self._last:
            self.counts.append(_consistent_matches(*self._last, places, descriptors))
        self._last = places, descriptors


def summary(counts: Sequence[int]) -> dict[str, float | None]:
    """The mean, and the mean of the worst fifth. Both are None for a clip of one frame."""
    if not counts:
        return {"mean": None, "worst_fifth": None}
    worst = sorted(counts)[: max(len(counts) // 5, 1)]
    return {"mean": float(np.mean(counts)), "worst_fifth": float(np.mean(worst))}


def unsharp_masked(picture: Floats) -> Floats:
    """What plain sharpening gives. A model that does no better has only raised the contrast."""
    return 2 * picture - cv2.GaussianBlur(picture, (0, 0), _UNSHARP_SIGMA)


def _consistent_matches(
    places: np.ndarray,
    descriptors: np.ndarray | None,
    next_places: np.ndarray,
    next_descriptors: np.ndarray | None,
) -> int:
    if descriptors is None or next_descriptors is None or len(next_descriptors) < 2:
        return 0
    nearest = cv2.BFMatcher(cv2.NORM_HAMMING).knnMatch(descriptors, next_descriptors, k=2)
    matches = [best for best, second in nearest if best.distance < _DISTINCT * second.distance]
    if len(matches) < _FEWEST_MATCHES:
        return 0
    here = places[[match.queryIdx for match in matches]]
    there = next_places[[match.trainIdx for match in matches]]
    # Epipolar geometry allows parallax, but has no single answer for a still or flat scene.
    # A homography covers those.
    masks = (
        cv2.findFundamentalMat(here, there, cv2.FM_RANSAC, _SLACK, 0.99)[1],
        cv2.findHomography(here, there, cv2.RANSAC, _SLACK)[1],
    )
    return max(0 if mask is None else int(np.count_nonzero(mask)) for mask in masks)
