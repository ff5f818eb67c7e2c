"""The training loop's state: one step, saving, and resuming."""

import copy
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Self

import numpy as np
import torch
from torch import Tensor

from mtu_export.internal import Mtu, save_model
from mtu_runtime import MtuError

from .._synthesis.footage import Footage
from . import fast_layers
from .divergence import DivergenceCheck
from .objective import Objective
from .optimiser import Soap
from .recipe import Recipe
from .resume_file import Origin, SavedRun, save_run
from .shelves import Shelves, clip_maker
from .tracks import Track, TrackPool

_AVERAGED_STEPS = 1000
_MOST_BAD_STEPS = 10
_CLIP_ABOVE_USUAL = 2.0
_CLIPS_PER_SHARD = 2  # fixed, so that the result does not depend on the thread count


def _start_worker() -> None:
    """Every worker computes alike, so the result depends on neither their number nor the caller."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)


class Trainer:
    def __init__(
        self,
        model: Mtu,
        footage: Footage,
        recipe: Recipe,
        *,
        seed: int,
        device: torch.device,
        teacher: Mtu | None,
    ) -> None:
        self.step = 0
        self._recipe, self._footage, self._seed, self._device = recipe, footage, seed, device
        self._objective = Objective(model, recipe).to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.averaged = copy.deepcopy(model).requires_grad_(False)
        self._teacher = teacher.to(device).requires_grad_(False) if teacher else None
        self._shard, self._workers = recipe.batch, ThreadPoolExecutor(1)
        if device.type == "cpu":
            # Those kernels use one thread each, so the threads share out the batch instead.
            fast_layers.accelerate(self._objective)
            if self._teacher:
                fast_layers.accelerate(self._teacher)
            self._shard = _CLIPS_PER_SHARD
            self._workers = ThreadPoolExecutor(torch.get_num_threads(), initializer=_start_worker)
        self._clip_maker = clip_maker() if torch.get_num_threads() > 1 else None
        self._optimiser: torch.optim.Optimizer = (
            torch.optim.Adam(self._objective.parameters())
            if recipe.as_published
            else Soap(self._objective)
        )
        if not recipe.as_published:
            # The motion loss trains the motion layers alone: the paper finds that it can cost
            # sharpness, and stopping it here saves time as well.
            for layer in model.motion_layer:
                layer.register_forward_pre_hook(lambda _, inputs: inputs[0].detach())
        self._usual_norm = float("inf")
        self._bad_steps = 0
        self._divergence = DivergenceCheck(self.averaged)
        self._restart_tracks()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for executor in (self._workers, self._clip_maker):
            if executor:
                executor.shutdown(cancel_futures=True)

    def advance(self) -> dict[str, float]:
        """Take one step and return its losses. A step that is not finite changes no weight."""
        recipe = self._recipe
        tracks = self._pool.draw(recipe.patch_at(self.step))
        guided = torch.from_numpy(self._rng.random(len(tracks)) < recipe.guidance_at(self.step))
        losses = self._set_gradients(tracks, guided.to(self._device))
        if not self._workers.submit(self._update, losses["total"]).result():
            self._skip_bad_step()
            return {}
        self._bad_steps = 0
        return {name: loss.item() for name, loss in losses.items()}

    def save(self, weights_path: Path, resume_path: Path, origin: Origin) -> None:
        """Raises, and writes nothing, if the weights have run away."""
        finite = all(parameter.isfinite().all() for parameter in self._objective.parameters())
        models = (self._objective.model, self.averaged)
        if not (finite and all(map(self._divergence.passes, models))):
            raise self._diverged("The weights have diverged")
        states = (part.state_dict() for part in (self._objective, self.averaged, self._optimiser))
        save_run(SavedRun(origin, self.step, *states), resume_path)
        save_model(self.averaged, weights_path)

    def resume(self, run: SavedRun) -> None:
        self._objective.load_state_dict(run.objective)
        self.averaged.load_state_dict(run.averaged)
        self._optimiser.load_state_dict(run.optimiser)
        self.step = run.step
        self._divergence = DivergenceCheck(self.averaged)
        self._restart_tracks()

    def _update(self, loss: Tensor) -> bool:
        """Moves the weights along their gradients, unless those or the loss are not finite."""
        recipe = self._recipe
        limit = float("inf") if recipe.as_published else _CLIP_ABOVE_USUAL * self._usual_norm
        norm = float(
            torch.nn.utils.clip_grad_norm_(self._objective.parameters(), limit, foreach=True)
        )
        if not (np.isfinite(norm) and loss.isfinite()):
            return False
        if norm:
            usual = self._usual_norm if np.isfinite(self._usual_norm) else norm
            self._usual_norm = 0.95 * usual + 0.05 * min(norm, limit)
        for group in self._optimiser.param_groups:
            group["lr"] = recipe.rate_at(self.step)
        self._optimiser.step()
        self.step += 1
        share = 1.0 if recipe.as_published else max(1 / _AVERAGED_STEPS, 10 / (self.step + 9))
        with torch.no_grad():
            weights = list(self._objective.model.parameters())
            torch._foreach_lerp_(list(self.averaged.parameters()), weights, share)
        return True

    def _set_gradients(self, tracks: list[Track], guided: Tensor) -> dict[str, Tensor]:
        parameters = list(self._objective.parameters())

        def work(start: int) -> tuple[dict[str, Tensor], tuple[Tensor, ...]]:
            shard = slice(start, start + self._shard)
            share = len(tracks[shard]) / len(tracks)
            losses = self._objective(tracks[shard], guided[shard], self._teacher)
            gradients = torch.autograd.grad(
                share * losses["total"], parameters, materialize_grads=True
            )
            return {name: share * loss.detach() for name, loss in losses.items()}, gradients

        losses, gradients = zip(
            *self._workers.map(work, range(0, len(tracks), self._shard)), strict=True
        )
        for parameter, *parts in zip(parameters, *gradients, strict=True):
            parameter.grad = sum(parts[1:], parts[0])
        return {name: torch.stack([part[name] for part in losses]).sum() for name in losses[0]}

    def _restart_tracks(self) -> None:
        self._rng = np.random.default_rng([self._seed, self.step, self._bad_steps])
        shelves = Shelves(self._footage, self._recipe, self._rng, self._clip_maker)
        self._pool = TrackPool(shelves, self._recipe, self._rng)

    def _skip_bad_step(self) -> None:
        self._bad_steps += 1
        if self._bad_steps == _MOST_BAD_STEPS:
            raise self._diverged("The loss is not finite")
        self._restart_tracks()  # their states may hold NaN too

    def _diverged(self, fault: str) -> MtuError:
        return MtuError(
            f"{fault} at step {self.step}. Whatever was saved before is kept; run again with a "
            "lower --learning-rate."
        )
