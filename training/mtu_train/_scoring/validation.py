"""Quick scores during training, on the middle of a few frames that are not trained on."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np
import torch

from mtu_export.internal import Mtu
from mtu_runtime import MtuError, Session
from mtu_runtime.internal.model_format import CELL
from mtu_video.internal import Excerpt

from .._material.files import checked_size
from .._material.material import Material
from .._material.pairs import Image, PairedClip, read_image
from .._synthesis.footage import Footage
from .checkpoints import exported
from .hard_inputs import tensors
from .metrics import psnr
from .on_video import ScoredVideo, middle_of, quick_gain

_MOST_CLIPS, _MOST_FRAMES = 4, 10
_PAIR_CROP, _VIDEO_CROP = (256, 384), (480, 640)
_SYNTHETIC_PATCH = 32  # the smallest clips that are made; larger material gives larger ones
_FIRST_MINUTE = Excerpt(duration=Fraction(60))
_INVISIBLE = 45.0  # decibels, above which an error cannot be seen
_NOISE = 0.05  # decibels by which a score may fall and not count as worse
Gains = dict[str, float]  # in decibels, by what was scored
_Scorer = Callable[[Mtu], float | None]
_Frames = Sequence[Image]


class Validation:
    def __init__(self, scorers: Mapping[str, _Scorer]) -> None:
        self._scorers = scorers

    def gains(self, model: Mtu) -> Gains:
        """It is empty if there is nothing to score on."""
        found = {name: scorer(model) for name, scorer in self._scorers.items()}
        return {name: gain for name, gain in found.items() if gain is not None}


def validation_on_pairs(pairs: Sequence[PairedClip]) -> Validation:
    return Validation(_pair_scorers(pairs))


def validation_on_video(path: Path) -> Validation:
    video = _cropped(path)
    if not video.chosen:
        raise MtuError(
            f"No frame of '{path}' is much blurrier than one soon after it, so it cannot score a "
            "model. Give --validation a clip in which the camera shakes, then steadies."
        )
    return Validation({f"'{path}'": partial(_video_gain, video)})


def validation_on_held_back(held_back: Material, videos: Sequence[Path]) -> Validation:
    """The blurred frames of `videos` are never trained on, so their real blur is scored too."""
    scorers = _pair_scorers(held_back.pairs)
    if held_back.photos or held_back.videos:
        footage = Footage(Material([], held_back.photos, held_back.videos), _SYNTHETIC_PATCH)
        seeded = np.random.default_rng(0).spawn(_MOST_CLIPS)
        made = [footage.clip(rng, "synthetic", varied=False) for rng in seeded]
        clips = [(list(clip.blurry[:_MOST_FRAMES]), list(clip.sharp)) for clip in made]
        scorers["synthetic blur of held-back pictures"] = partial(_mean_gain, clips)
    for path in videos[:_MOST_CLIPS]:
        scorers[f"the real blur in '{path}'"] = partial(_video_gain, _cropped(path))
    return Validation(scorers)


def gains_text(gains: Gains) -> str:
    """The mean, and each part if there are several."""
    mean = f"{np.mean(list(gains.values())):+.2f} dB"
    each = ", ".join(f"{gain:+.2f}" for gain in gains.values())
    return f"{mean} ({each})" if len(gains) > 1 else mean


def verdict_lines(start: Gains, result: Gains) -> Iterator[str]:
    """How a fine-tune's result compares with the weights that it began from."""
    for name, gain in result.items():
        yield f"Gain on {name}: {start[name]:+.2f} dB before, {gain:+.2f} dB now."
    worse = [name for name, gain in result.items() if gain < start[name] - _NOISE]
    if worse:
        yield (
            f"warning: The fine-tune made the model worse on {' and on '.join(worse)}. Keep the "
            "starting weights, or try again with more material or a lower --learning-rate."
        )
    if not result:
        yield (
            "warning: There was too little material to hold any back, so the result is not "
            "checked. Add more, give --validation, or compare the two models with mtu-eval."
        )


def _pair_scorers(pairs: Sequence[PairedClip]) -> dict[str, _Scorer]:
    scorers: dict[str, _Scorer] = {}
    for pair in pairs[:: max(-(-len(pairs) // _MOST_CLIPS), 1)]:
        start = pair.part(slice(_MOST_FRAMES))
        checked_size(start, CELL)
        clip = [*map(_read_middle, start.blurry)], [*map(_read_middle, start.sharp)]
        scorers[f"'{start.blurry[0].parent}'"] = partial(_mean_gain, [clip])
    return scorers


def _read_middle(path: Path) -> Image:
    image = read_image(path)
    height, width = np.minimum(image.shape[:2], _PAIR_CROP) // CELL * CELL
    return middle_of(image, (height, width))


def _mean_gain(clips: Sequence[tuple[_Frames, _Frames]], model: Mtu) -> float:
    gains = []
    for blurry, sharp in clips:
        given, truths = tensors(blurry), tensors(sharp)
        steps = model.run_clip([frame.to(model.out.weight.device) for frame in given])
        for step, before, truth in zip(steps, given, truths, strict=False):
            # A nearly sharp frame could lose many decibels with no visible change.
            before_db, after_db = (
                min(psnr(picture.cpu().numpy(), truth.numpy()), _INVISIBLE)
                for picture in (before, step.state.restored)
            )
            gains.append(after_db - before_db)
    return float(np.mean(gains))


def _cropped(path: Path) -> ScoredVideo:
    return ScoredVideo(path, _FIRST_MINUTE, _VIDEO_CROP, _MOST_FRAMES)


def _video_gain(video: ScoredVideo, model: Mtu) -> float | None:
    if not video.chosen:
        return None
    with (
        exported(model) as path,
        Session(path, device="cpu", threads=torch.get_num_threads()) as session,
    ):
        return quick_gain(session, video)
