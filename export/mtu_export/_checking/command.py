"""mtu-check."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import onnx
import torch
from typer import Argument, Option

from mtu_runtime import Engine, MtuError
from mtu_runtime.internal.commands import (
    Device,
    DeviceOption,
    GpuOption,
    JsonOption,
    NativeOption,
    ThreadsOption,
    open_engine,
    progress_bar,
)
from mtu_runtime.internal.model_format import CELL
from mtu_runtime.internal.plans import (
    GpuBackend,
    PlanBackend,
    SizeRange,
    build_plan,
    default_plugin,
    padded_count,
    run_once,
)
from mtu_runtime.internal.sessions import FP16, FP32, Tolerances, backend_of, is_plan, open_session

from .._model import Mtu
from .._operator_check import (
    CHECKED_CELLS,
    OPERATOR,
    OperatorResult,
    check_operator,
    operator_model,
)
from .frames import cuts_in, frames_of, made_up_frames
from .reference import onnx_file_of, reference_for
from .sequence import compare_sequence, failures, growth

_USUAL_SIZE = (144, 256)


def check(
    model: Annotated[Path, Argument(help="An ONNX file or a plan.")],
    checkpoint: Annotated[
        Path | None,
        Option(help="What it was exported from. [default: the weights in the ONNX file]"),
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
    clip = frames_of(video, frames) if video else None
    size = clip[0].shape[:2] if clip else None if is_plan(model) else _USUAL_SIZE
    with open_engine(model, device, gpu, threads, native, size=size) as engine:
        info = engine.info
        reference, same_weights = reference_for(model, info, checkpoint)
        clip = clip or made_up_frames(*_made_up_size(engine), frames)
        cuts = cuts_in(clip)
        tolerances = FP16 if info.precision == "fp16" else FP32
        matches = reference.variant.live_matches
        operators = list(_operator_results(engine, model, plugin, native)) if matches else []
        problems = [
            f"the {result.form} has {result.wrong_cells} wrong cells and {result.wrong_samples} "
            "wrongly warped samples"
            for result in operators
            if result.wrong_cells or result.wrong_samples
        ]
        runs = []
        for run, failed in _runs(engine, reference, clip, cuts, tolerances):
            runs.append(run)
            problems += failed
    report = {
        "backend": info.description,
        "precision": info.precision,
        "computed_in_fp16": info.computes_in_fp16,
        "same_weights": same_weights,
        "scene_cuts": cuts,
        "tolerances": asdict(tolerances),
        "operators": [*map(asdict, operators)],
        "runs": runs,
        "passed": not problems,
        "failures": list(dict.fromkeys(problems)),
    }
    print(json.dumps(report) if as_json else "\n".join(_lines(report)))
    if problems:
        other_weights = "Give --checkpoint the file that it was exported from."
        if checkpoint is None:
            other_weights += " Or put its ONNX file beside it."
        remedy = (
            "Export it again, and report a fault if that fails too."
            if same_weights
            else other_weights
        )
        raise MtuError(f"'{model}' differs from PyTorch: {problems[0]}. {remedy}")


def _runs(
    engine: Engine, reference: Mtu, clip: list[np.ndarray], cuts: list[int], tolerances: Tolerances
) -> Iterator[tuple[dict[str, Any], list[str]]]:
    """Each run's report and failures. TensorRT runs with CUDA graphs, and then without."""

    def run() -> tuple[dict[str, Any], list[str]]:
        with progress_bar("frames") as progress:
            steps = compare_sequence(engine, reference, clip, cuts, tolerances)
            results = list(progress.track(steps, len(clip), description="Checking"))
        report = {"growth_db": growth(results, tolerances), "frames": [*map(asdict, results)]}
        return report, list(failures(results, tolerances))

    backend = backend_of(engine)
    if not isinstance(backend, GpuBackend):
        report, failed = run()
        yield {"cuda_graphs": None, "graphs_captured": None} | report, failed
        return
    for backend.graphs in (True, False):
        before = backend.graphs_captured
        report, failed = run()
        captured = backend.graphs_captured - before
        yield {"cuda_graphs": captured > 0, "graphs_captured": captured} | report, failed


def _made_up_size(engine: Engine) -> tuple[int, int]:
    backend = backend_of(engine)
    height, width = (
        np.clip(_USUAL_SIZE, *backend.size_range())
        if isinstance(backend, PlanBackend)
        else _USUAL_SIZE
    )
    return int(height), int(width)


def _operator_results(
    engine: Engine, path: Path, plugin: Path | None, native: bool
) -> Iterator[OperatorResult]:
    backend, info = backend_of(engine), engine.info
    fp16, channels = info.precision == "fp16", (2 * info.channels, info.channels)
    if isinstance(backend, GpuBackend):
        features, detail = map(padded_count, channels)
        if plugin is None and isinstance(backend, PlanBackend):
            plugin = default_plugin()
        plan = build_plan(
            operator_model(features, detail, fp16=fp16).SerializeToString(),
            SizeRange.only((CELL * CHECKED_CELLS[0], CELL * CHECKED_CELLS[1])),
            plugin=plugin,
            gpu=info.gpu or 0,
        )
        run = partial(run_once, plan, gpu=info.gpu or 0)
        yield check_operator("TensorRT plugin", run, features, detail, fp16=fp16)
        return
    # The file's own body, since another back end would run it even where our operator does not.
    alone = operator_model(*channels, fp16=fp16)
    exported = onnx.load_from_string(onnx_file_of(path).read_bytes())
    for function in exported.functions:
        if function.name == OPERATOR:
            alone.functions[0].CopyFrom(function)
    for form in ["portable function", *["native operator"] * (native and info.gpu is None)]:
        session = open_session(
            alone.SerializeToString(), native=form == "native operator", gpu=info.gpu
        )
        yield check_operator(form, partial(session.run, None), *channels, fp16=fp16)


def _lines(report: dict[str, Any]) -> Iterator[str]:
    computed = "FP16" if report["computed_in_fp16"] else "FP32"
    yield f"{report['backend']}: an {report['precision'].upper()} model, computed in {computed}"
    for result in report["operators"]:
        yield "{form}: {wrong_cells} wrong cells, {wrong_samples} wrongly warped samples".format(
            **result
        )
    yield f"scene cuts at frames: {', '.join(map(str, report['scene_cuts'])) or 'none'}"
    for run in report["runs"]:
        if run["cuda_graphs"] is not None:
            yield f"CUDA graphs captured: {run['graphs_captured']}"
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
