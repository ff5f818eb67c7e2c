"""mtu-train."""

import dataclasses
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Annotated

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
)
from mtu_runtime.internal.messages import notice
from mtu_runtime.internal.model_format import CELL

from .._learning.recipe import FINE_TUNING_RATE, PAPER, Recipe
from .._learning.resume_file import Origin, load_run, require_same_run
from .._learning.start import balance, grow, initialise
from .._learning.trainer import Trainer
from .._material.files import MaterialFiles, find_material
from .._material.material import Material, search_material
from .._material.pairs import find_pairs, is_plain_clip
from .._scoring.validation import (
    Validation,
    validation_on_held_back,
    validation_on_pairs,
    validation_on_video,
    verdict_lines,
)
from .._synthesis.footage import Footage
from .devices import limited_threads, torch_device
from .train_loop import run_steps
from .train_output import claimed_output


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
    validation: Annotated[
        Path | None, Option(help="Pairs or a video to score on as it goes.")
    ] = None,
    checkpoint: Annotated[
        Path | None, Option(help="Start from these weights: a file, or mtu1, mtu2 or mtu4.")
    ] = None,
    teacher: Annotated[
        Path | None, Option(help="Also learn from the results of these stronger weights.")
    ] = None,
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
    if checkpoint and learning_rate is None and not paper_recipe:
        learning_rate = FINE_TUNING_RATE
    recipe = _recipe(
        paper_recipe, steps=steps, batch=batch, patch=patch, learning_rate=learning_rate
    )
    if not pairs and (paper_recipe or not sharp):
        other = "" if paper_recipe else ", or sharp material with --sharp"
        raise MtuError(f"There is nothing to train on. Give a folder of pairs{other}.")
    with ExitStack() as held:
        resume_path = held.enter_context(claimed_output(output, overwrite, checkpoint, teacher))
        held.enter_context(limited_threads(threads))
        place = torch_device(device, gpu)
        torch.manual_seed(seed)
        shape = {"stacks": stacks, "channels": channels, "blocks": blocks}
        source = load_model(checkpoint) if checkpoint else None
        teaching = load_model(teacher) if teacher else None
        model = _starting_model(source, recipe, match_every_stack, shape)
        if source:
            recipe = recipe.for_trained_model()

        files = find_material(pairs or [], sharp or [])
        scorer = _given_validation(validation, files) if validation else None
        start = weights_digest(source) if source else ""
        variant = dataclasses.asdict(model.variant)
        origin = Origin(variant, recipe.as_published, files.fingerprint(), start)
        saved = load_run(resume_path) if resume_path.exists() and not overwrite else None
        if saved:
            require_same_run(saved, origin, recipe.steps, resume_path)
            if saved.step >= recipe.steps:
                model.load_state_dict(saved.averaged)
                save_model(model, output)
                notice(
                    f"Nothing was trained: '{output}' has had its {saved.step} steps. Raise "
                    "--steps to go on, or pass --overwrite to start again."
                )
                return
            if saved.origin.material not in (None, origin.material):
                notice("The material has changed since the last save. The run goes on with it.")
            origin = dataclasses.replace(origin, start=saved.origin.start)

        material = _searched(files)
        if origin.start and not scorer:
            material, held_back = material.split()
            scorer = validation_on_held_back(held_back, files.videos)
        footage = Footage(material, max(recipe.patch, recipe.late_patch))
        trainer = held.enter_context(
            Trainer(model, footage, recipe, seed=seed, device=place, teacher=teaching)
        )
        if saved:
            trainer.resume(saved)
            notice(f"Resuming at step {trainer.step} of {recipe.steps}.")
        save = partial(trainer.save, output, resume_path, origin)
        gains = run_steps(trainer, recipe.steps, report_every, scorer, save)
        if trainer.step < recipe.steps:
            again = "the same command without --overwrite" if overwrite else "the same command"
            notice(f"Interrupted, and saved at step {trainer.step}. Run {again} to resume.")
            raise typer.Exit(INTERRUPTED)
        notice(f"Wrote '{output}' after {trainer.step} steps.")
        if source and scorer:
            for line in verdict_lines(scorer.gains(source.to(place)), gains):
                notice(line)


def _searched(files: MaterialFiles) -> Material:
    material, findings = search_material(files)
    for line in findings:
        notice(line)
    return material


def _given_validation(path: Path, files: MaterialFiles) -> Validation:
    def require_apart(scored: Sequence[Path], trained: Sequence[Path], kind: str) -> None:
        if {file.resolve() for file in scored} & {file.resolve() for file in trained}:
            raise MtuError(f"'{path}' is among the training {kind}. Keep them apart.")

    if path.is_file() or (path.is_dir() and is_plain_clip(path)):
        pictures = list(path.iterdir()) if path.is_dir() else [path]
        require_apart(pictures, [*files.videos, *files.photos], "material")
        return validation_on_video(path)
    clips = find_pairs(path)
    require_apart([c.sharp[0] for c in clips], [c.sharp[0] for c in files.pairs], "pairs")
    return validation_on_pairs(clips)


def _recipe(paper: bool, **options: float | None) -> Recipe:
    given = {name: value for name, value in options.items() if value is not None}
    if "patch" in given:
        if given["patch"] % CELL:
            raise MtuError(f"--patch is {given['patch']}. Give a multiple of {CELL}.")
        given["late_patch"] = given["patch"]
    return dataclasses.replace(PAPER if paper else Recipe(), **given)  # type: ignore[arg-type]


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
