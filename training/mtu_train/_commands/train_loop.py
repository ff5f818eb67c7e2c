"""Taking a training run's steps, with its saves and reports."""

import time
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from mtu_runtime.internal.commands import progress_bar
from mtu_runtime.internal.messages import notice
from mtu_runtime.internal.system import stopping

from .._learning.trainer import Trainer
from .._scoring.validation import Gains, Validation, gains_text

_SECONDS_PER_SAVE = 60


def run_steps(
    trainer: Trainer,
    steps: int,
    report_every: int,
    validation: Validation | None,
    save: Callable[[], None],
) -> Gains:
    """Trains until the last step or Ctrl-C, and saves either way. Returns the last scores."""
    losses: dict[str, list[float]] = defaultdict(list)
    gains: Gains = {}
    saved_at = time.monotonic()
    with progress_bar("steps") as progress, stopping() as stop:
        task = progress.add_task("Training", total=steps, completed=trainer.step)
        while trainer.step < steps:
            taken = trainer.advance()
            for name, value in taken.items():
                losses[name].append(value)
            progress.update(task, completed=trainer.step)
            reports = taken and (trainer.step % report_every == 0 or trainer.step == steps)
            stops = stop.is_set() and trainer.step < steps
            if stops or reports or time.monotonic() - saved_at > _SECONDS_PER_SAVE:
                save()
                saved_at = time.monotonic()
            if stops:
                break
            if reports:
                parts = [f"{name} {np.mean(values):.5f}" for name, values in losses.items()]
                if validation and (gains := validation.gains(trainer.averaged)):
                    parts.append(f"validation {gains_text(gains)}")
                notice("  ".join([f"step {trainer.step}", *parts]))
                losses.clear()
    return gains
