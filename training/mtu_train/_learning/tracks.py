"""Patches that follow their content through a clip, each with its recurrent state.

Note [Following patches]
A small fixed patch loses its content within a frame or two, so its state never holds the match and
the network learns to ignore it. Here the patch moves with the picture, by whole cells. The five
input frames are all cut at the patch's present place, so they move as in a full frame, and `shift`
tells the aligner where the last step's state lies.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mtu_export.internal import RADIUS, Mtu, State, window_at
from mtu_runtime.internal.model_format import CELL

from .._material.training_clip import TrainingClip
from .recipe import Recipe
from .shelves import Shelves

_TRACKS_PER_SLOT = 24  # tracks take turns, so that successive steps see different content
_LONG_TRACK = 48  # frames; a few tracks run this long, so that the state learns not to drift


class Sample(NamedTuple):
    window: Tensor  # 5×3×P×P
    sharp: Tensor  # 3×P×P
    flow: Tensor  # 2×P/4×P/4, in cells
    shift: Tensor  # the patch's own move since the last step, in cells, x then y
    first: Tensor


class Track:
    def __init__(
        self, rng: np.random.Generator, clip: TrainingClip, recipe: Recipe, patch: int
    ) -> None:
        self.patch = patch
        self.states: dict[Mtu, State] = {}  # of each model that has run on it
        self._follows = not recipe.as_published
        self._clip = clip = clip.reoriented(rng)
        count = len(clip.sharp)
        length = count
        self._colours, self._gain = np.arange(3), np.ones(3, np.float32)
        if not recipe.as_published:
            length = (
                _LONG_TRACK if rng.random() < 0.04 else min(count, int(rng.choice([8, 10, 12])))
            )
            if rng.random() < 0.3:
                self._colours = rng.permutation(3)
            if rng.random() < 0.5:
                self._gain = (rng.uniform(0.55, 1) * rng.uniform(0.9, 1, 3)).astype(np.float32)
        length += -length % recipe.unroll
        there_and_back = [*range(count), *range(count - 2, 0, -1)]
        start = int(rng.integers(max(count - length, 0) + 1))
        self._order = [there_and_back[(start + i) % len(there_and_back)] for i in range(length)]
        if not recipe.as_published and rng.random() < 0.5:
            self._order.reverse()
        if not recipe.as_published and rng.random() < 0.05:  # as a change of frame rate does
            copies = 1 + (rng.random(length) < rng.uniform(0.2, 1))
            self._order = np.repeat(self._order, copies)[:length].tolist()
        self._time = 0
        self._limit = np.array(clip.flow.shape[2:0:-1]) - patch // CELL
        corners = rng.integers(0, self._limit + 1, (1 if recipe.as_published else 2, 2))
        self._corner = max(corners, key=self._detail_at)  # a blank patch teaches little

    def _detail_at(self, corner: NDArray[np.int64]) -> float:
        x, y = CELL * corner
        green = self._clip.blurry[self._order[0], y : y + self.patch, x : x + self.patch, 1]
        return float(np.std(green[::CELL, ::CELL]))

    @property
    def finished(self) -> bool:
        return self._time == len(self._order)

    def advance(self) -> Sample:
        cells = self.patch // CELL
        now, before = self._order[self._time], self._order[max(self._time - 1, 0)]
        flow = self._clip.flow[max(now, before)] * np.float32((now - before) / CELL)
        last_corner = self._corner
        if self._follows:
            x, y = last_corner
            move = -np.median(flow[y : y + cells, x : x + cells], axis=(0, 1))
            move = np.rint(move.clip(-RADIUS, RADIUS)).astype(int)
            self._corner = (last_corner + move).clip(0, self._limit)
        x, y = self._corner
        region = np.s_[:, CELL * y : CELL * (y + cells), CELL * x : CELL * (x + cells)]
        times = [self._order[i] for i in window_at(self._time, len(self._order))]
        frames = np.concatenate([self._clip.blurry[region][times], self._clip.sharp[region][[now]]])
        pictures = torch.from_numpy(frames[..., self._colours] * (self._gain / 255)).permute(
            0, 3, 1, 2
        )
        self._time += 1
        return Sample(
            window=pictures[:5],
            sharp=pictures[5],
            flow=torch.from_numpy(flow[y : y + cells, x : x + cells].copy()).permute(2, 0, 1),
            shift=torch.from_numpy(self._corner - last_corner),
            first=torch.tensor(self._time == 1),
        )


class TrackPool:
    def __init__(self, shelves: Shelves, recipe: Recipe, rng: np.random.Generator) -> None:
        self._shelves, self._recipe, self._rng = shelves, recipe, rng
        self._tracks: dict[int, Track] = {}

    def draw(self, patch: int) -> list[Track]:
        """A batch of tracks, each with at least `unroll` frames to go."""
        batch = self._recipe.batch
        slots = batch if self._recipe.as_published else batch * _TRACKS_PER_SLOT
        chosen = self._rng.choice(slots, batch, replace=False).tolist()
        for slot in chosen:
            track = self._tracks.get(slot)
            if track is None or track.finished or track.patch != patch:
                self._tracks[slot] = Track(self._rng, self._shelves.take(), self._recipe, patch)
        return [self._tracks[slot] for slot in chosen]
