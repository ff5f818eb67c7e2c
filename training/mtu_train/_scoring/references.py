"""Truth for footage that has none: a sharper frame that comes soon after a blurry one.

The model reads two frames ahead, so it has not seen a frame that is three or more later.
"""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from .._material.training_clip import Floats

LEADS = range(3, 6)
_SHARPER = 1.5  # times the energy of the edges
_LEAST_SHARPNESS = 1e-6  # below this a frame is blank, and any other would seem sharper
_LEAST_MATCHED = 0.25  # of the frame
_FLOW_SIDE = 640  # the flow is found at this size, where the two frames look alike
_FLOW_SMOOTHING = 6  # σ in those pixels; raw flow would bend the sharp frame into the blur
_FLOW_SLACK = 1.0  # pixels by which the way there and the way back may differ
_COLOUR_SLACK = 0.06


class Reference(NamedTuple):
    picture: Floats
    matches: NDArray[np.bool_]


def sharpness(picture: Floats) -> float:
    return float(_edge_energy(picture).mean())


def sharper_frames(sharpnesses: Sequence[float]) -> dict[int, int]:
    """For each frame that is much blurrier than one soon after it, the sharpest such frame."""
    found = {}
    for index, own in enumerate(sharpnesses[: -LEADS.start]):
        later = [index + lead for lead in LEADS if index + lead < len(sharpnesses)]
        best = max(later, key=sharpnesses.__getitem__)
        if own > _LEAST_SHARPNESS and sharpnesses[best] > _SHARPER * own:
            found[index] = best
    return found


def aligned_reference(blurry: Floats, later: Floats) -> Reference | None:
    """`later`, moved onto `blurry`, if enough of it matches and that part is still much sharper."""
    height, width = blurry.shape[:2]
    here, there = _shrunk(blurry), _shrunk(later)
    forth, back = _flow(here, there), _flow(there, here)
    astray = np.linalg.norm(forth + _moved(back, forth, np.nan), axis=2)
    unlike = np.abs(cv2.GaussianBlur(_moved(there, forth, 0) - here, (0, 0), 4)).max(2)
    agree = ((astray < _FLOW_SLACK) & (unlike < _COLOUR_SLACK)).astype(np.uint8)
    agree = cv2.erode(agree, np.ones((9, 9), np.uint8), borderValue=(0,))
    matches = cv2.resize(agree, (width, height), interpolation=cv2.INTER_NEAREST).astype(bool)
    if matches.mean() < _LEAST_MATCHED:
        return None
    picture = _moved_at_full_size(later, forth)
    before, after = (_edge_energy(p)[matches].mean() for p in (blurry, picture))
    return Reference(picture, matches) if after > _SHARPER * before else None


def moved_onto(picture: Floats, later: Floats) -> Floats:
    return _moved_at_full_size(later, _flow(_shrunk(picture), _shrunk(later)))


def _moved_at_full_size(picture: Floats, flow: Floats) -> Floats:
    height, width = picture.shape[:2]
    enlargement = np.array([width, height]) / flow.shape[1::-1]
    return _moved(picture, cv2.resize(flow, (width, height)) * enlargement, 0).clip(0, 1)


def _shrunk(picture: Floats) -> Floats:
    height, width = picture.shape[:2]
    shrink = min(_FLOW_SIDE / max(height, width), 1)
    size = (max(round(width * shrink), 32), max(round(height * shrink), 32))
    return np.asarray(cv2.resize(picture, size, interpolation=cv2.INTER_AREA), np.float32)


def _edge_energy(picture: Floats) -> Floats:
    """After a slight blur, so that noise does not pass for detail."""
    grey = cv2.GaussianBlur(cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY), (0, 0), 0.8)
    across, down = (cv2.Sobel(grey, -1, *order, scale=1 / 8) for order in ((1, 0), (0, 1)))
    return across * across + down * down


def _flow(source: Floats, target: Floats) -> Floats:
    grey = [
        cv2.convertScaleAbs(cv2.cvtColor(p, cv2.COLOR_RGB2GRAY), alpha=255)
        for p in (source, target)
    ]
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    return cv2.GaussianBlur(search.calc(*grey, None), (0, 0), _FLOW_SMOOTHING)  # type: ignore[call-overload,return-value]


def _moved(picture: Floats, flow: Floats, outside: float) -> Floats:
    grid = np.stack(np.meshgrid(np.arange(flow.shape[1]), np.arange(flow.shape[0])), 2)
    places = (grid + flow).astype(np.float32)
    return cv2.remap(picture, places, None, cv2.INTER_CUBIC, borderValue=(outside,) * 3)  # type: ignore[return-value]
