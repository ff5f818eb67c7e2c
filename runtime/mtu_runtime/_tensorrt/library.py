"""Whichever TensorRT is installed, and what it logs."""

import importlib
import importlib.metadata
import importlib.util
import re
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from .._core.errors import DeviceError
from .._cuda.probe import install_advice

_MODULES = ("tensorrt", "tensorrt_rtx")
_OLDEST = {"tensorrt": (10, 1), "tensorrt_rtx": (1, 7)}


def installed_module() -> str | None:
    return next((name for name in _MODULES if importlib.util.find_spec(name)), None)


def is_rtx() -> bool:
    return installed_module() == "tensorrt_rtx"


def cuda_packages() -> dict[str, int]:
    """The installed packages that are tied to a major version of CUDA, each with that version."""
    packages = {}
    name = installed_module()
    if (spec := name and importlib.util.find_spec(name)) and spec.origin:
        for folder in sorted(Path(spec.origin).parents[1].glob("*.dist-info")):
            if found := re.match(rf"{name}_cu(\d+)[a-z_]*", folder.name):
                packages[found[0].replace("_", "-")] = int(found[1])
    with suppress(importlib.metadata.PackageNotFoundError):
        packages["cuda-bindings"] = int(importlib.metadata.version("cuda-bindings").split(".")[0])
    return packages


@cache
def tensorrt() -> Any:
    name = installed_module()
    if name is None:
        raise DeviceError(f"TensorRT is not installed. {install_advice()}")
    try:
        module = importlib.import_module(name)
    except (ImportError, OSError) as error:
        raise DeviceError(f"TensorRT does not load ({error}). Install it again.") from None
    if tuple(map(int, module.__version__.split(".")[:2])) < _OLDEST[name]:
        oldest = ".".join(map(str, _OLDEST[name]))
        raise DeviceError(
            f"{name} is version {module.__version__}. Upgrade it to {oldest} or newer."
        )
    return module


def tensorrt_name() -> str:
    return f"{'TensorRT-RTX' if is_rtx() else 'TensorRT'} {tensorrt().__version__}"


_errors: list[str] = []
_errors_lock = threading.Lock()


@cache
def logger() -> Any:
    """The one logger that TensorRT allows a process. It keeps errors for our own messages."""
    trt = tensorrt()

    class Logger(trt.ILogger):  # type: ignore[misc,name-defined]
        def __init__(self) -> None:
            trt.ILogger.__init__(self)

        def log(self, severity: Any, message: str) -> None:
            if int(severity) <= int(trt.ILogger.Severity.ERROR):
                with _errors_lock:
                    _errors[:] = [*_errors[-9:], " ".join(message.split())]

    return Logger()


def take_errors() -> str:
    """What TensorRT has logged as errors since the last call."""
    with _errors_lock:
        text, _errors[:] = " ".join(_errors), []
    return text or "no reason given"
