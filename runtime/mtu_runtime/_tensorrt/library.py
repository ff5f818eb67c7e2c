"""Whichever TensorRT is installed, and what it logs."""

import importlib
import importlib.util
import threading
from functools import cache
from typing import Any

from .._errors import DeviceError

_MODULES = ("tensorrt", "tensorrt_rtx")
_OLDEST = 10


def installed_module() -> str | None:
    return next((name for name in _MODULES if importlib.util.find_spec(name)), None)


@cache
def tensorrt() -> Any:
    name = installed_module()
    if name is None:
        raise DeviceError(
            "TensorRT is not installed. Install mtu-deblur with its [tensorrt] extra, or run the "
            "ONNX file."
        )
    try:
        module = importlib.import_module(name)
    except (ImportError, OSError) as error:
        raise DeviceError(f"TensorRT does not load ({error}). Install it again.") from None
    if name == "tensorrt" and int(module.__version__.split(".")[0]) < _OLDEST:
        raise DeviceError(f"TensorRT is version {module.__version__}. Upgrade it to 10 or 11.")
    return module


_errors: list[str] = []
_errors_lock = threading.Lock()


@cache
def logger() -> Any:
    """TensorRT wants one for the whole process. It keeps the errors for our own messages."""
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
    with _errors_lock:
        text, _errors[:] = " ".join(_errors), []
    return text or "no reason given"
