"""Making a TensorRT plan that has passed its tests, before anything is written."""

import tempfile
from pathlib import Path

from mtu_runtime import DeviceError
from mtu_runtime.internal.commands import Device
from mtu_runtime.internal.files import onnx_file_of, write_whole
from mtu_runtime.internal.messages import notice
from mtu_runtime.internal.plans import SizeRange, make_plan

from .._checking.report import as_text, check_model


def checked_plan(
    model: bytes,
    sizes: SizeRange,
    *,
    checkpoint: Path | None,
    gpu: int,
    plugin: Path | None,
    use_plugin: bool,
) -> bytes:
    """Build a plan. Where there is a GPU, it must agree with the CPU, and then pass mtu-check."""
    made = make_plan(model, sizes, gpu=gpu, plugin=plugin, use_plugin=use_plugin)
    if made.tested_sizes:
        with tempfile.TemporaryDirectory(prefix="mtu-") as folder:
            trial = Path(folder) / "new.plan"
            write_whole(trial, made.content)
            write_whole(onnx_file_of(trial), model)
            report = check_model(
                trial, checkpoint=checkpoint, plugin=plugin, device=Device.cuda, gpu=gpu
            )
        if not report["passed"]:
            failure = f"differs from PyTorch: {report['failures'][0]}."
            if not made.has_plugin:
                print(as_text(report))
                raise DeviceError(
                    f"The new plan {failure} Try another TensorRT version, and report a fault."
                )
            notice(
                f"warning: The plan with the plugin {failure} A slower one with no plugin is "
                "built instead."
            )
            return checked_plan(
                model, sizes, checkpoint=checkpoint, gpu=gpu, plugin=None, use_plugin=False
            )
        print(as_text(report))
    for sentence in made.notices:
        notice(sentence)
    return made.content
