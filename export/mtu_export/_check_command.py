"""mtu-check."""

import json
import tempfile
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import onnx
import torch
from typer import Argument, Option

from mtu_runtime import Engine, ModelError, MtuError
from mtu_runtime._console import progress_bar
from mtu_runtime._format import CELL
from mtu_runtime._loading import is_plan
from mtu_runtime._onnx_backend import open_session
from mtu_runtime._options import (
    Device,
    DeviceOption,
    GpuOption,
    JsonOption,
    NativeOption,
    ThreadsOption,
    open_engine,
)
from mtu_runtime._tensorrt.backend import PlanBackend
from mtu_runtime._tensorrt.plan import run_once

from ._building import SizeRange, build_plan, default_plugin
from ._check_frames import frames_of, made_up_frames
from ._checkpoint import load_model
from ._graph import weights_digest
from ._operator_check import CHECKED_CELLS, OPERATOR, OperatorResult, check_operator, operator_model
from ._sequence_check import FP16, FP32, compare_sequence, failures, growth

_USUAL_SIZE = (144, 256)


def check(
    model: Annotated[Path, Argument(help="An ONNX file or a plan.")],
    checkpoint: Annotated[
        Path | None, Option(help="What it was exported from. [default: the shipped weights]")
    ] = None,
    video: Annotated[
        str | None, Option(help="A video or a folder of images. [default: a made-up clip]")
    ] = None,
    frames: Annotated[int, Option(min=1, max=1000, help="The most frames to run.")] = 16,
    plugin: Annotated[
        Path | None, Option(help="For a plan: the C++ plugin library to test alone.")
    ] = None,
    device: DeviceOption = Device.auto,
    gpu: GpuOption = 0,
    threads: ThreadsOption = None,
    native: NativeOption = True,
    as_json: JsonOption = False,
) -> None:
    """Run a model beside PyTorch, and fail if its frames, state or matching differ."""
    if threads:
        torch.set_num_threads(threads)
    with open_engine(model, device, gpu, threads, native) as engine:
        backend, info = engine._backend, engine._backend.info
        reference = load_model(
            checkpoint,
            stacks=None if checkpoint else info.stacks,
            match_every_stack=info.match_every_stack and checkpoint is not None,
        )
        variant = reference.variant
        if (variant.stacks, variant.channels, variant.blocks) != (
            info.stacks,
            info.channels,
            info.blocks,
        ):
            raise ModelError(
                f"'{model}' is another variant than these weights. Give --checkpoint the file it "
                "was exported from."
            )
        clip = frames_of(video, frames) if video else made_up_frames(*_made_up_size(engine), frames)
        tolerances = FP16 if info.precision == "fp16" else FP32
        operators = (
            list(_operator_results(engine, model, plugin, native)) if variant.live_matches else []
        )
        problems = [
            f"the {result.form} has {result.wrong_cells} wrong cells and {result.wrong_samples} "
            "wrongly warped samples"
            for result in operators
            if result.wrong_cells or result.wrong_samples
        ]
        runs = []
        for graphs in (True, False) if isinstance(backend, PlanBackend) else (None,):
            if isinstance(backend, PlanBackend):
                backend.graphs = bool(graphs)
            with progress_bar("frames") as progress:
                steps = compare_sequence(engine, reference, clip, tolerances)
                results = list(progress.track(steps, len(clip), description="Checking"))
            runs.append(
                {
                    "cuda_graphs": graphs,
                    "growth_db": growth(results, tolerances),
                    "frames": [*map(asdict, results)],
                }
            )
            problems += failures(results, tolerances)
    report = {
        "backend": backend.description,
        "precision": info.precision,
        "computed_in_fp16": backend.computes_in_fp16,
        "same_weights": weights_digest(reference) == info.weights_sha256,
        "tolerances": asdict(tolerances),
        "operators": [*map(asdict, operators)],
        "runs": runs,
        "passed": not problems,
        "failures": list(dict.fromkeys(problems)),
    }
    print(json.dumps(report) if as_json else "\n".join(_lines(report)))
    if problems:
        other_weights = "Give --checkpoint the file that it was exported from."
        remedy = (
            "Export it again, and report a fault if that fails too."
            if report["same_weights"]
            else other_weights
        )
        raise MtuError(f"'{model}' differs from PyTorch: {problems[0]}. {remedy}")


def _made_up_size(engine: Engine) -> tuple[int, int]:
    backend = engine._backend
    height, width = (
        np.clip(_USUAL_SIZE, *backend.size_range())
        if isinstance(backend, PlanBackend)
        else _USUAL_SIZE
    )
    return int(height), int(width)


def _operator_results(
    engine: Engine, path: Path, plugin: Path | None, native: bool
) -> Iterator[OperatorResult]:
    backend, info = engine._backend, engine._backend.info
    fp16 = info.precision == "fp16"
    alone = operator_model(2 * info.channels, info.channels, fp16=fp16)
    if isinstance(backend, PlanBackend):
        size = (CELL * CHECKED_CELLS[0], CELL * CHECKED_CELLS[1])
        gpu = backend.gpu or 0
        with tempfile.TemporaryDirectory() as folder:
            plan = Path(folder) / "operator.plan"
            plan.write_bytes(
                build_plan(
                    alone, SizeRange(size, size, size), plugin=plugin or default_plugin(), gpu=gpu
                )
            )
            yield check_operator(
                "TensorRT plugin", partial(run_once, plan, gpu=gpu), info.channels, fp16=fp16
            )
        return
    # The file's own body, since another back end would run it even where our operator does not.
    exported = onnx.load_from_string(
        (path.with_suffix(".onnx") if is_plan(path) else path).read_bytes()
    )
    for function in exported.functions:
        if function.name == OPERATOR:
            alone.functions[0].CopyFrom(function)
    for form in ["portable function", *["native operator"] * (native and backend.gpu is None)]:
        session = open_session(
            alone.SerializeToString(), native=form == "native operator", gpu=backend.gpu
        )
        yield check_operator(form, partial(session.run, None), info.channels, fp16=fp16)


def _lines(report: dict[str, Any]) -> Iterator[str]:
    computed = "FP16" if report["computed_in_fp16"] else "FP32"
    yield f"{report['backend']}: an {report['precision'].upper()} model, computed in {computed}"
    for result in report["operators"]:
        yield "{form}: {wrong_cells} wrong cells, {wrong_samples} wrongly warped samples".format(
            **result
        )
    for run in report["runs"]:
        if run["cuda_graphs"] is not None:
            yield f"CUDA graphs {'on' if run['cuda_graphs'] else 'off'}"
        yield "frame  PSNR dB  max error  worst state dB  wrong cells"
        for index, frame in enumerate(run["frames"]):
            state = f"{min(frame['state_snr'].values()):.1f}" if frame["state_snr"] else "-"
            yield (
                f"{index:5}  {frame['psnr']:7.1f}  {frame['max_error']:9.2e}  {state:>14}  "
                f"{frame['wrong_cells']:11}"
            )
        yield f"growth of the error: {run['growth_db']:+.1f} dB"
    limits = "PSNR {psnr} dB, state {state_snr} dB, score {score_slack}, growth {growth} dB"
    yield "tolerances: " + limits.format(**report["tolerances"])
    yield from (f"FAILED: {failure}" for failure in report["failures"])
    if report["passed"]:
        yield "PASSED"
