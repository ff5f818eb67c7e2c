"""Checking an exported model against PyTorch, and reporting what was found."""

from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mtu_runtime import Engine
from mtu_runtime.internal.checking import FP16, FP32, Tolerances, backend_of, open_onnx_session
from mtu_runtime.internal.commands import Device, open_engine, progress_bar
from mtu_runtime.internal.files import is_plan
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
from mtu_runtime.internal.sessions import EngineInfo

from .._model import Mtu
from .._operator_check import (
    CHECKED_CELLS,
    OPERATOR,
    OperatorResult,
    check_operator,
    operator_model,
)
from .frames import cuts_in, made_up_frames
from .reference import ExportedFile, exported_file_of, reference_for
from .sequence import compare_sequence, failures, growth

USUAL_FRAMES = 16
_USUAL_SIZE = (144, 256)
_ORIGINS = {
    "file": "the weights in the ONNX file",
    "checkpoint": "the checkpoint's weights",
    "shipped": "the shipped weights",
}

Report = dict[str, Any]  # This is what --json prints.


def check_model(
    path: Path,
    *,
    checkpoint: Path | None,
    clip: list[np.ndarray] | None = None,
    made_up_count: int = USUAL_FRAMES,
    plugin: Path | None,
    device: Device,
    gpu: int,
    threads: int | None = None,
    native: bool = True,
) -> Report:
    """Run an ONNX file or a plan beside PyTorch, on `clip` or else on a made-up one."""
    file = exported_file_of(path, needed=checkpoint is None)
    own_size = (file and file.fixed_size) or _USUAL_SIZE
    size = clip[0].shape[:2] if clip else None if is_plan(path) else own_size
    with open_engine(path, device, gpu, threads, native, size=size) as engine:
        info, backend = engine.info, backend_of(engine)
        reference = reference_for(path, file, info, checkpoint)
        if isinstance(backend, PlanBackend):
            height, width = np.clip(_USUAL_SIZE, *backend.size_range())
            own_size = int(height), int(width)
        clip = clip or made_up_frames(*own_size, made_up_count)
        cuts = cuts_in(clip)
        tolerances = FP16 if info.precision == "fp16" else FP32
        runs = list(_runs(engine, reference.model, clip, cuts, tolerances))
        on_tensorrt = isinstance(backend, GpuBackend)
        has_plugin = isinstance(backend, GpuBackend) and backend.has_plugin
        if isinstance(backend, PlanBackend):
            plugin = plugin or default_plugin()
    # The engine is closed by now. A GPU in exclusive-process mode would otherwise refuse the child
    # that builds the plugin's own plan.
    operators = []
    if has_plugin:
        operators = [_check_plugin(info, plugin)]
    elif file and not on_tensorrt:
        operators = list(_check_function(info, file, native))
    problems = [
        f"the {result.form} has {result.wrong_cells} wrong cells and {result.wrong_samples} "
        "wrongly warped samples"
        for result in operators
        if result.wrong_cells or result.wrong_samples
    ]
    problems += [failure for _, failed in runs for failure in failed]
    return {
        "backend": info.description,
        "precision": info.precision,
        "computed_in_fp16": info.computes_in_fp16,
        "calls_our_functions": file and file.calls_our_functions,
        "weights_verified": file and file.weights_verified,
        "reference": reference.origin,
        "same_weights": reference.same_weights,
        "scene_cuts": cuts,
        "tolerances": asdict(tolerances),
        "operators": [*map(asdict, operators)],
        "runs": [run for run, _ in runs],
        "passed": not problems,
        "failures": list(dict.fromkeys(problems)),
    }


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


def _check_plugin(info: EngineInfo, plugin: Path | None) -> OperatorResult:
    fp16, gpu = info.precision == "fp16", info.gpu or 0
    channels = padded_count(2 * info.channels), padded_count(info.channels)
    plan = build_plan(
        operator_model(*channels, fp16=fp16).SerializeToString(),
        SizeRange.only((CELL * CHECKED_CELLS[0], CELL * CHECKED_CELLS[1])),
        plugin=plugin,
        gpu=gpu,
    )
    return check_operator("TensorRT plugin", partial(run_once, plan, gpu=gpu), *channels, fp16=fp16)


def _check_function(info: EngineInfo, file: ExportedFile, native: bool) -> Iterator[OperatorResult]:
    """Check the file's own body even where our operator runs, since other engines would run it."""
    bodies = [function for function in file.model.functions if function.name == OPERATOR]
    if not (bodies and file.calls_our_functions):
        return
    fp16, channels = info.precision == "fp16", (2 * info.channels, info.channels)
    alone = operator_model(*channels, fp16=fp16)
    alone.functions[0].CopyFrom(bodies[0])
    forms = {"portable function": False}
    if native and info.device == Device.cpu:
        forms["native operator"] = True
    gpu = info.gpu if info.device == Device.cuda else None
    for form, is_native in forms.items():
        session = open_onnx_session(alone.SerializeToString(), native=is_native, gpu=gpu)
        yield check_operator(form, partial(session.run, None), *channels, fp16=fp16)


def as_text(report: Report) -> str:
    return "\n".join(_lines(report))


def _lines(report: Report) -> Iterator[str]:
    computed = "FP16" if report["computed_in_fp16"] else "FP32"
    yield f"{report['backend']}: an {report['precision'].upper()} model, computed in {computed}"
    if report["calls_our_functions"] is False:
        yield (
            "The file is portable, or another tool rewrote it: it calls none of our functions, so "
            "its matching is checked only within the network."
        )
    if report["weights_verified"] is False:
        yield "The file's weights cannot be verified: a tool rewrote them, or it has no digest."
    yield f"PyTorch runs {_ORIGINS[report['reference']]}."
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
