"""mtu-export."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated

import onnx
from typer import Option

from mtu_runtime import DeviceError, ModelError, MtuError
from mtu_runtime.internal.commands import GpuOption, parse_size
from mtu_runtime.internal.files import is_plan, onnx_file_of, require_model_file
from mtu_runtime.internal.messages import notice
from mtu_runtime.internal.plans import (
    ANY_UP_TO_1080P,
    SizeRange,
    default_plugin,
    has_nvidia_gpu,
    install_advice,
    installed_module,
)
from mtu_runtime.internal.sessions import check_size, padded_side

from .._checkpoint import checkpoint_file, load_model
from .._graph import export_step
from .._portable import portable
from .outputs import require_output, stale_plans, write_model
from .plans import checked_plan
from .restamping import restamp_file
from .triton import require_repository, write_repository

_DEFAULT_OUTPUT = Path("engine.plan")
_CONFLICTS = {
    ("--triton", "-o"): "--triton names the output itself. Leave out -o.",
    ("--triton", "--portable"): "Triton runs the ordinary file faster. Leave out --portable.",
    ("--plugin", "--no-plugin"): "--plugin and --no-plugin contradict each other. Give one.",
    ("--plugin", "--portable"): "A portable file has no plan and no plugin. Leave out --plugin.",
}


def export(
    stacks: Annotated[int | None, Option(help="[default: the checkpoint's, or 2]")] = None,
    fp16: Annotated[bool, Option("--fp16", help="Compute in FP16 on a GPU.")] = False,
    checkpoint: Annotated[
        Path | None,
        Option(
            help="A PyTorch or safetensors file, or mtu1, mtu2 or mtu4. [default: the shipped "
            "weights]"
        ),
    ] = None,
    match_every_stack: Annotated[
        bool, Option("--match-every-stack", help="The checkpoint matches in each stack.")
    ] = False,
    size: Annotated[
        str | None,
        Option(
            help="Make the plan or the portable file for this WxH alone. [default: a plan takes "
            "sides from 32 to 1920, and an ONNX file any]"
        ),
    ] = None,
    output: Annotated[
        Path | None,
        Option(
            "-o", "--output", help="NAME.plan, or NAME.onnx for no plan. [default: engine.plan]"
        ),
    ] = None,
    as_portable: Annotated[
        bool,
        Option("--portable", help="Write an ONNX file of standard operators, for other engines."),
    ] = False,
    plugin: Annotated[
        Path | None, Option(help="Embed this C++ plugin library in the plan.")
    ] = None,
    no_plugin: Annotated[
        bool, Option("--no-plugin", help="Build the plan from TensorRT's own layers alone.")
    ] = False,
    triton: Annotated[
        Path | None, Option(metavar="DIR", help="Write a Triton model repository instead.")
    ] = None,
    restamp: Annotated[
        Path | None,
        Option(metavar="FILE", help="Only record a new digest in an ONNX file that you edited."),
    ] = None,
    gpu: GpuOption = 0,
) -> None:
    """Export one time step as ONNX, and build a plan where TensorRT is installed."""
    options = {
        "--stacks": stacks,
        "--fp16": fp16,
        "--checkpoint": checkpoint,
        "--match-every-stack": match_every_stack,
        "--size": size,
        "-o": output,
        "--portable": as_portable,
        "--plugin": plugin,
        "--no-plugin": no_plugin,
        "--triton": triton,
    }
    given = [name for name, value in options.items() if value]
    if restamp:
        if given:
            raise MtuError(f"--restamp changes only a file's digests. Leave out {given[0]}.")
        restamp_file(restamp)
        return
    for pair, message in _CONFLICTS.items():
        if set(pair) <= set(given):
            raise MtuError(message)
    fixed = None if size is None else _model_size(size)
    output = output or (onnx_file_of(_DEFAULT_OUTPUT) if as_portable else _DEFAULT_OUTPUT)
    if as_portable and is_plan(output):
        raise MtuError("--portable writes no plan. End -o in .onnx, or give --no-plugin instead.")
    checkpoint = checkpoint and checkpoint_file(checkpoint)
    if triton:
        require_repository(triton)
    else:
        require_output(output, [path for path in (checkpoint, plugin) if path])
    if plugin:
        require_model_file(plugin, "plugin")

    model = load_model(checkpoint, stacks=stacks, match_every_stack=match_every_stack)
    exported = export_step(model, fp16=fp16)
    if as_portable:
        exported = portable(exported, fixed)
    onnx.checker.check_model(exported)
    content = exported.SerializeToString()
    sizes = SizeRange.only(fixed) if fixed else ANY_UP_TO_1080P
    build = partial(
        checked_plan,
        content,
        sizes,
        checkpoint=checkpoint,
        gpu=gpu,
        plugin=plugin or default_plugin(),
        use_plugin=not no_plugin,
    )

    if triton:
        write_repository(triton, content, build() if installed_module() else None)
        notice(f"Wrote the model 'mtu' to the Triton repository '{triton}'.")
    elif not is_plan(output):
        write_model(output, content)
        taken = f"frames of {_sizes_text(sizes)}" if as_portable and fixed else "any frame size"
        notice(f"Wrote '{output}', which takes {taken}.")
    elif installed_module():
        _write_with_plan(output, content, build)
        taken = _sizes_text(sizes)
        notice(f"Wrote '{onnx_file_of(output)}', and '{output}' for frames of {taken}.")
    else:
        write_model(output, content)
        advice = f" {install_advice()}" if has_nvidia_gpu() else ""
        notice(
            f"TensorRT is not installed, so only '{onnx_file_of(output)}' was written; mtu-run "
            f"takes it for '{output}'.{advice}"
        )


def _model_size(size: str) -> tuple[int, int]:
    """The height and width that the network sees, for frames of this WxH."""
    width, height = parse_size(size)
    check_size(width, height)
    return padded_side(height), padded_side(width)


def _sizes_text(sizes: SizeRange) -> str:
    ends = dict.fromkeys([sizes.least, sizes.most])
    return " to ".join(f"{width}x{height}" for height, width in ends)


def _write_with_plan(output: Path, content: bytes, build: Callable[[], bytes]) -> None:
    """If no plan passes, the ONNX file is still written, unless that would cost an earlier plan."""
    onnx_file = onnx_file_of(output)
    try:
        plan = build()
    except (DeviceError, ModelError) as error:
        if stale := stale_plans(onnx_file, content):
            outcome = f"Nothing was written, so the earlier '{stale[0]}' stays as it was."
        else:
            write_model(output, content)
            outcome = f"Only '{onnx_file}' was written."
        raise type(error)(f"{error} {outcome}") from None
    write_model(output, content, plan)
