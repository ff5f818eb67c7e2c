"""mtu-train."""

import dataclasses
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated

import cv2
import numpy as np
import torch
import typer
from typer import Argument, Option

from mtu_export.internal import Mtu, Variant, load_model, save_model, weights_digest
from mtu_runtime import MtuError
from mtu_runtime.internal.commands import (
    INTERRUPTED,
    Device,
    DeviceOption,
    GpuOption,
    ThreadsOption,
    notice,
    progress_bar,
)
from mtu_runtime.internal.model_format import CELL

from .._learning.recipe import PAPER, Recipe
from .._learning.resume_file import Origin, load_progress, require_same_run
from .._learning.start import balance, grow, initialise
from .._learning.trainer import Trainer
from .._material.files import find_material
from .._material.pairs import find_pairs
from .._scoring.validation import Validation
from .._synthesis.footage import Footage
from .devices import torch_device

_SECONDS_PER_SAVE = 60


def train(
    pairs: Annotated[
        list[Path] | None, Argument(help="Folders of pairs, laid out as GoPro, DVD or REDS.")
    ] = None,
    output: Annotated[Path, Option("-o", "--output", help="The checkpoint to write.")] = Path(
        "mtu.safetensors"
    ),
    sharp: Annotated[
        list[Path] | None, Option(help="Sharp photographs or video to blur; may be repeated.")
    ] = None,
    validation: Annotated[Path | None, Option(help="Held-out pairs to score as it goes.")] = None,
    checkpoint: Annotated[Path | None, Option(help="Start from these weights.")] = None,
    stacks: Annotated[int | None, Option(min=1, max=32, help="[default: 2]")] = None,
    channels: Annotated[int | None, Option(min=1, max=256, help="[default: 26]")] = None,
    blocks: Annotated[int | None, Option(min=0, max=32, help="[default: 8]")] = None,
    match_every_stack: Annotated[
        bool, Option("--match-every-stack", help="Match in each stack.")
    ] = False,
    paper_recipe: Annotated[
        bool, Option("--paper-recipe", help="Train as the paper does.")
    ] = False,
    steps: Annotated[int | None, Option(min=1, help="Steps in the whole run.")] = None,
    batch: Annotated[int | None, Option(min=1, max=256, help="Clips in a step.")] = None,
    patch: Annotated[
        int | None, Option(min=16, max=512, help="Patch side, a multiple of 4.")
    ] = None,
    learning_rate: Annotated[float | None, Option(min=0, help="The peak rate.")] = None,
    report_every: Annotated[int, Option(min=1, help="Steps between reports.")] = 500,
    seed: Annotated[int, Option(min=0, max=2**32 - 1)] = 0,
    device: DeviceOption = Device.auto,
    gpu: GpuOption = 0,
    threads: ThreadsOption = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace OUTPUT; do not resume.")
    ] = False,
) -> None:
    """Train MTU weights. Run the same command again to resume."""
    recipe = _recipe(
        paper_recipe, steps=steps, batch=batch, patch=patch, learning_rate=learning_rate
    )
    if not pairs and (paper_recipe or not sharp):
        other = "" if paper_recipe else ", or sharp material with --sharp"
        raise MtuError(f"There is nothing to train on. Give a folder of pairs{other}.")
    progress_path = _checked_output(output, checkpoint, overwrite)
    resuming = progress_path.exists() and not overwrite
    place = torch_device(device, gpu)
    if threads:
        torch.set_num_threads(threads)
        cv2.setNumThreads(threads)
    torch.manual_seed(seed)
    torch.set_flush_denormal(True)
    shape = {"stacks": stacks, "channels": channels, "blocks": blocks}
    source = load_model(checkpoint) if checkpoint else None
    model = _starting_model(source, recipe, match_every_stack, shape)
    if checkpoint:  # its matching already works
        recipe = dataclasses.replace(recipe, guided_share=0.0)

    material = find_material(pairs or [], sharp or [])
    held_out = find_pairs(validation) if validation else []
    if {c.sharp[0].resolve() for c in material.pairs} & {c.sharp[0].resolve() for c in held_out}:
        raise MtuError(
            f"The pairs in '{validation}' are among the training pairs. Keep them apart."
        )
    start = weights_digest(source) if source else ""
    origin = Origin(
        dataclasses.asdict(model.variant), recipe.as_published, material.fingerprint(), start
    )
    progress = load_progress(progress_path) if resuming else None
    if progress:
        require_same_run(progress, origin, recipe.steps, progress_path)
        if progress.step >= recipe.steps:
            model.load_state_dict(progress.averaged)
            save_model(model, output)
            notice(
                f"Nothing was trained: '{output}' has had its {progress.step} steps. Raise --steps "
                "to go on, or pass --overwrite to start again."
            )
            return
        if progress.origin.material not in (None, origin.material):
            notice("The material has changed since the last save. The run goes on with the new.")
        origin = dataclasses.replace(origin, start=progress.origin.start)
    footage = Footage(material, max(recipe.patch, recipe.late_patch))
    trainer = Trainer(model, footage, recipe, seed=seed, device=place)
    if progress:
        trainer.resume(progress)
        notice(f"Resuming at step {trainer.step} of {recipe.steps}.")
    scorer = Validation(held_out) if held_out else None
    try:
        save = partial(trainer.save, output, progress_path, origin)
        _loop(trainer, recipe.steps, report_every, scorer, save)
    except KeyboardInterrupt:
        notice("Interrupted. Run the same command again to resume from the last save.")
        raise typer.Exit(INTERRUPTED) from None
    notice(f"Wrote '{output}' after {trainer.step} steps.")


def _recipe(paper: bool, **options: float | None) -> Recipe:
    given = {name: value for name, value in options.items() if value is not None}
    if "patch" in given:
        if given["patch"] % CELL:
            raise MtuError(f"--patch is {given['patch']}. Give a multiple of {CELL}.")
        given["late_patch"] = given["patch"]
    return dataclasses.replace(PAPER if paper else Recipe(), **given)  # type: ignore[arg-type]


def _checked_output(output: Path, checkpoint: Path | None, overwrite: bool) -> Path:
    """Fails now rather than at the first save. Returns where the run's progress lies."""
    if output.is_dir() or not output.parent.is_dir():
        raise MtuError(f"Cannot write '{output}'. Give -o a file name in a folder that exists.")
    progress_path = output.with_name(output.name + ".resume")
    try:
        tempfile.TemporaryFile(dir=output.parent).close()
        if progress_path.is_dir():  # which also fails on a name that is too long
            raise MtuError(f"'{progress_path}' is a folder. Choose another -o.")
    except OSError as error:
        raise MtuError(f"Cannot write '{output}': {error.strerror}. Choose another -o.") from None
    if output.exists() and checkpoint and checkpoint.exists() and output.samefile(checkpoint):
        raise MtuError(f"'{output}' is the starting checkpoint. Choose another -o.")
    if output.exists() and not (overwrite or progress_path.exists()):
        raise MtuError(f"'{output}' exists. Choose another -o, or pass --overwrite.")
    return progress_path


def _starting_model(
    source: Mtu | None, recipe: Recipe, match_every_stack: bool, shape: dict[str, int | None]
) -> Mtu:
    base = source.variant if source else Variant()
    given = {name: value for name, value in shape.items() if value is not None}
    every = match_every_stack or base.match_every_stack
    variant = dataclasses.replace(base, match_every_stack=every, **given)
    if source and (variant.channels, variant.blocks) != (base.channels, base.blocks):
        raise MtuError(
            f"The checkpoint has {base.channels} channels and {base.blocks} blocks, which cannot "
            "change. Leave out --channels and --blocks."
        )
    model = Mtu(variant)
    if not recipe.as_published:
        initialise(model)
    if source:
        grow(model, source)
        balance(model)
    return model


def _loop(
    trainer: Trainer,
    steps: int,
    report_every: int,
    scorer: Validation | None,
    save: Callable[[], None],
) -> None:
    losses: dict[str, list[float]] = defaultdict(list)
    saved_at = time.monotonic()
    with progress_bar("steps") as progress:
        task = progress.add_task("Training", total=steps, completed=trainer.step)
        while trainer.step < steps:
            taken = trainer.advance()
            for name, value in taken.items():
                losses[name].append(value)
            progress.update(task, completed=trainer.step)
            report = taken and (trainer.step % report_every == 0 or trainer.step == steps)
            if report or time.monotonic() - saved_at > _SECONDS_PER_SAVE:
                save()
                saved_at = time.monotonic()
            if report:
                means = "  ".join(
                    f"{name} {np.mean(values):.5f}" for name, values in losses.items()
                )
                gain = f"  validation {scorer.report(trainer.averaged)}" if scorer else ""
                notice(f"step {trainer.step}  {means}{gain}")
                losses.clear()
