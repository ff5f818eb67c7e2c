"""Building a TensorRT plan in a child process, since a failing builder may abort its process."""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import onnx

from mtu_runtime._errors import ModelError
from mtu_runtime._native import installed_file
from mtu_runtime._tensorrt.plan import plan_name

from ._functions import PLUGINS
from ._graph import shape_at

Size = tuple[int, int]  # height and width


@dataclass(frozen=True)
class SizeRange:
    least: Size
    tuned: Size
    most: Size


ANY_UP_TO_1080P = SizeRange((32, 32), (720, 1280), (1920, 1920))


def default_plugin() -> Path | None:
    """The C++ plugin, if the package was built with TENSORRT_ROOT."""
    return installed_file("libmtu_tensorrt_plugin.so")


def build_plan(model: onnx.ModelProto, sizes: SizeRange, *, plugin: Path | None, gpu: int) -> bytes:
    with tempfile.TemporaryDirectory(prefix="mtu-build-") as name:
        folder = Path(name)
        job = {
            "name": plan_name({entry.key: entry.value for entry in model.metadata_props}),
            "profile": {
                value.name: [
                    shape_at(value, size) for size in (sizes.least, sizes.tuned, sizes.most)
                ]
                for value in model.graph.input
            },
            "plugin_layers": sum(node.op_type in PLUGINS for node in model.graph.node),
            "plugin": plugin and str(plugin.absolute()),
            "gpu": gpu,
        }
        (folder / "job.json").write_text(json.dumps(job))
        (folder / "model.onnx").write_bytes(model.SerializeToString())
        command = [sys.executable, "-P", "-m", "mtu_export._builder", name]
        status = subprocess.run(
            command, env=_environment(folder), stdout=sys.__stderr__, check=False
        ).returncode
        if (folder / "model.plan").exists() and not status:
            return (folder / "model.plan").read_bytes()
        if (folder / "error.txt").exists():
            raise ModelError((folder / "error.txt").read_text())
    raise ModelError(
        f"TensorRT's builder stopped with status {status}. Check the driver and the free memory, "
        "or try another TensorRT version."
    )


def _environment(folder: Path) -> dict[str, str]:
    """TensorRT-RTX's parser opens libtensorrt_rtx.so, which its wheel has only as .so.1."""
    found = importlib.util.find_spec("tensorrt_rtx_libs")
    if not (found and found.origin):
        return dict(os.environ)
    for library in sorted(Path(found.origin).parent.glob("libtensorrt_rtx.so.*"))[:1]:
        (folder / "libtensorrt_rtx.so").symlink_to(library)
    paths = filter(None, [str(folder), os.environ.get("LD_LIBRARY_PATH")])
    return {**os.environ, "LD_LIBRARY_PATH": os.pathsep.join(paths)}
