"""From an ONNX file to a TensorRT plan. It needs the onnx package, but not PyTorch."""

import importlib.util
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from .._core.errors import DeviceError
from .._cuda.probe import install_advice
from .._native.library import installed_file
from .child import in_child

Size = tuple[int, int]  # height and width


@dataclass(frozen=True)
class SizeRange:
    least: Size
    tuned: Size
    most: Size

    @classmethod
    def only(cls, size: Size) -> "SizeRange":
        return cls(size, size, size)


ANY_UP_TO_1080P = SizeRange((32, 32), (720, 1280), (1920, 1920))


def default_plugin() -> Path | None:
    """The C++ plugin, if the package was built with TENSORRT_ROOT."""
    return installed_file("libmtu_tensorrt_plugin.so")


def require_builder() -> None:
    for package in ("onnx", "filelock"):
        if not importlib.util.find_spec(package):
            raise DeviceError(f"Building a plan needs {package}. {install_advice()}")


def build_plan(model: bytes, sizes: SizeRange, *, plugin: Path | None, gpu: int) -> bytes:
    from .builder import build

    job = partial(build, model, sizes, plugin=plugin and plugin.absolute(), gpu=gpu)
    return in_child(job, "building the plan")
