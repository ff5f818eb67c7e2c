"""mtu-export."""

from pathlib import Path
from typing import Annotated

import onnx
from typer import Option

from mtu_runtime import DeviceError, ModelError, MtuError
from mtu_runtime.internal.commands import (
    Device,
    GpuOption,
    notice,
    parse_size,
    require_model_file,
    write_whole,
)
from mtu_runtime.internal.plans import (
    ANY_UP_TO_1080P,
    SizeRange,
    build_plan,
    default_plugin,
    has_nvidia_gpu,
    install_advice,
    installed_module,
    require_gpu,
)
from mtu_runtime.internal.sessions import check_size, is_plan, padded_side

from .._checking.command import check
from .._checkpoint import load_model
from .._graph import export_step
from .triton import check_repository_path, write_repository

_DEFAULT_OUTPUT = Path("engine.plan")


def export(
    stacks: Annotated[int | None, Option(help="[default: the checkpoint's, or 2]")] = None,
    fp16: Annotated[bool, Option("--fp16", help="Compute in FP16 on a GPU.")] = False,
    checkpoint: Annotated[
        Path | None,
        Option(
            help="A published .pytorch file, or one from mtu-train. [default: the shipped weights]"
        ),
    ] = None,
    match_every_stack: Annotated[
        bool, Option("--match-every-stack", help="The checkpoint matches in each stack.")
    ] = False,
    size: Annotated[
        str | None,
        Option(help="Build the plan for this WxH alone. [default: sides from 32 to 1920]"),
    ] = None,
    output: Annotated[
        Path | None,
        Option(
            "-o", "--output", help="NAME.plan, or NAME.onnx for no plan. [default: engine.plan]"
        ),
    ] = None,
    plugin: Annotated[
        Path | None, Option(help="Embed this C++ plugin library in the plan.")
    ] = None,
    triton: Annotated[
        Path | None, Option(metavar="DIR", help="Write a Triton model repository instead.")
    ] = None,
    gpu: GpuOption = 0,
) -> None:
    """Export one time step as ONNX, and build a plan where TensorRT is installed."""
    sizes = _sizes(size)
    if triton and output:
        raise MtuError("--triton names the output itself. Leave out -o.")
    output = output or _DEFAULT_OUTPUT
    if triton:
        check_repository_path(triton)
    else:
        _check_output(output, [path for path in (checkpoint, plugin) if path])
    if plugin:
        require_model_file(plugin, "plugin")
    model = load_model(checkpoint, stacks=stacks, match_every_stack=match_every_stack)
    exported = export_step(model, fp16=fp16)
    onnx.checker.check_model(exported)
    content = exported.SerializeToString()
    builds = is_plan(output) and installed_module() is not None
    plugin = plugin or default_plugin()
    if triton:
        plan = build_plan(content, sizes, plugin=plugin, gpu=gpu) if builds else None
        write_repository(triton, content, plan)
        notice(f"Wrote the model 'mtu' to the Triton repository '{triton}'.")
        return
    portable = output.with_suffix(".onnx") if is_plan(output) else output
    _write_onnx(portable, content, output)
    if not builds:
        if is_plan(output):
            notice(
                f"TensorRT is not installed, so only '{portable}' was written; mtu-run takes it "
                f"for '{output}'." + f" {install_advice()}" * has_nvidia_gpu()
            )
        else:
            notice(f"Wrote '{portable}', which takes any frame size.")
        return
    try:
        write_whole(output, build_plan(content, sizes, plugin=plugin, gpu=gpu))
    except (DeviceError, ModelError) as error:
        raise type(error)(f"{error} Only '{portable}' was written.") from None
    taken = dict.fromkeys(f"{width}x{height}" for height, width in (sizes.least, sizes.most))
    notice(f"Wrote '{portable}', and '{output}' for frames of {' to '.join(taken)}.")
    try:
        require_gpu(gpu)
    except DeviceError:
        notice(
            "There is no GPU here, so the plan is untested, and needs Ampere or newer. Run "
            "mtu-check on it where there is one."
        )
        return
    check(output, checkpoint=checkpoint, device=Device.cuda, gpu=gpu, plugin=plugin)


def _sizes(size: str | None) -> SizeRange:
    if size is None:
        return ANY_UP_TO_1080P
    width, height = parse_size(size)
    check_size(width, height)
    return SizeRange.only((padded_side(height), padded_side(width)))


def _check_output(output: Path, inputs: list[Path]) -> None:
    if not is_plan(output) and output.suffix.lower() != ".onnx":
        raise MtuError(f"-o is '{output}'. End it in .plan, or in .onnx for the ONNX file alone.")
    for path in (output, output.with_suffix(".onnx"), output.with_suffix(".plan")):
        if not path.parent.is_dir() or (path.exists() and not path.is_file()):
            raise MtuError(f"Cannot write '{path}'. Give -o a file name in a folder that exists.")
        if path.exists() and any(given.exists() and path.samefile(given) for given in inputs):
            raise MtuError(f"'{path}' is an input. Choose another -o.")


def _write_onnx(portable: Path, content: bytes, output: Path) -> None:
    """A plan beside the ONNX file is taken to be built from it, so one that was not must go."""
    if portable.exists() and portable.read_bytes() == content:
        return
    write_whole(portable, content)
    for stale in portable.parent.iterdir():
        if stale.stem == portable.stem and is_plan(stale) and stale.is_file():
            stale.unlink()
            if stale.name != output.name or installed_module() is None:
                notice(f"Removed '{stale}', which was built from an older model.")
