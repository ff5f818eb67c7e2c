"""The clips that tracks are cut from: each is used a few times, then replaced."""

import math
import os
import sys
from collections import defaultdict, deque
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._material.training_clip import TrainingClip
from .._synthesis.footage import Footage
from .recipe import Recipe

_SHELVED_CLIPS = 120  # with fewer, the weights would fit whichever cameras came last
_USES_PER_CLIP = 6  # a clip holds many patches, and costs more to make than one to learn from
_TEACHING_ERRORS = (1.5, 28)  # RMS levels of blur: less is next to none, and more is past mending
_CLIPS_AHEAD = 3  # of each kind
_MAKER_NICENESS = 10


def clip_maker() -> Executor:
    """A thread of low priority, which makes clips while the training threads wait."""
    if sys.platform != "linux":  # only Linux can lower one thread's priority alone
        return ThreadPoolExecutor(1)
    return ThreadPoolExecutor(1, initializer=partial(os.nice, _MAKER_NICENESS))


def _has_useful_blur(clip: TrainingClip) -> bool:
    differences = np.subtract(clip.blurry[:, ::4, ::4], clip.sharp[:, ::4, ::4], dtype=np.float32)
    least, most = _TEACHING_ERRORS
    return bool(least < np.sqrt(np.mean(differences**2)) < most)


@dataclass
class _Shelved:
    clip: TrainingClip
    uses_left: int


class Shelves:
    """A `maker` makes clips ahead of need. Each clip has its own seed, so that changes none."""

    def __init__(
        self, footage: Footage, recipe: Recipe, rng: np.random.Generator, maker: Executor | None
    ) -> None:
        self._make = partial(footage.clip, varied=not recipe.as_published)
        self._rng, self._maker = rng, maker
        self._mix = {k: v for k, v in recipe.mix.items() if k != "real" or footage.pairs}
        self._places: dict[tuple[str, int], _Shelved] = {}
        self._ordered: dict[str, deque[Callable[[], TrainingClip]]] = defaultdict(deque)

    def take(self) -> TrainingClip:
        odds = np.array(list(self._mix.values()))
        kind = str(self._rng.choice(list(self._mix), p=odds / odds.sum()))
        place = (kind, int(self._rng.integers(math.ceil(_SHELVED_CLIPS * self._mix[kind]))))
        if place not in self._places or not self._places[place].uses_left:
            clip = self._new_clip(kind)
            teaches = kind != "synthetic" or _has_useful_blur(clip)
            self._places[place] = _Shelved(clip, _USES_PER_CLIP if teaches else 1)
        self._places[place].uses_left -= 1
        return self._places[place].clip

    def _new_clip(self, kind: str) -> TrainingClip:
        ordered = self._ordered[kind]
        while len(ordered) <= _CLIPS_AHEAD:
            make = partial(self._make, self._rng.spawn(1)[0], kind)
            ordered.append(self._maker.submit(make).result if self._maker else make)
        return ordered.popleft()()
