"""Launching the kernels of plugins/cuda."""

import ctypes
import threading
from collections.abc import Iterable
from typing import Any

from .._native.conversion import FrameJob
from .._native.library import library
from .compiler import compile_kernels
from .driver import call, compute_capability

_MOST_LAUNCHES = 3

_libraries: dict[int, Any] = {}  # by architecture; they belong to no context, and hold only code
_kernels: dict[tuple[int, str], Any] = {}
_loading = threading.Lock()


class Operands(ctypes.Structure):
    """Operands in plugins/cuda/operands.h."""

    _fields_ = (
        ("features", ctypes.c_void_p * 2),
        ("detail", ctypes.c_void_p * 2),
        *((name, ctypes.c_void_p) for name in ("first", "warped", "displacement", "workspace")),
        *(
            (name, ctypes.c_int)
            for name in ("rows", "columns", "feature_channels", "detail_channels")
        ),
        ("half", ctypes.c_int),
        ("channels_last", ctypes.c_int),
    )


class _Launch(ctypes.Structure):
    """Launch in plugins/cuda/launches.h."""

    _fields_ = (("kernel", ctypes.c_char_p), ("grid", ctypes.c_uint * 3), ("block", ctypes.c_uint))


def workspace_bytes(operands: Operands) -> int:
    function = library().mtu_workspace_bytes
    function.restype = ctypes.c_size_t
    return int(function(ctypes.byref(operands)))


def launch_matching(operands: Operands, stream: int) -> None:
    launches = (_Launch * _MOST_LAUNCHES)()
    for launch in launches[: library().mtu_plan_launches(ctypes.byref(operands), launches)]:
        _launch(launch, operands, stream)


def launch_frame_jobs(jobs: Iterable[FrameJob], stream: int) -> None:
    for job in jobs:
        launch = _Launch()
        library().mtu_frame_launch(ctypes.byref(job), ctypes.byref(launch))
        _launch(launch, job, stream)


def _launch(launch: _Launch, argument: ctypes.Structure, stream: int) -> None:
    function = call("cuKernelGetFunction", _kernel(launch.kernel.decode()))
    parameters = (ctypes.c_void_p * 1)(ctypes.addressof(argument))
    address = ctypes.addressof(parameters)
    call("cuLaunchKernel", function, *launch.grid, launch.block, 1, 1, 0, stream, address, 0)


def _kernel(name: str) -> Any:
    key = (int(call("cuCtxGetDevice")), name)
    with _loading:
        if key not in _kernels:
            architecture = compute_capability(key[0])
            if architecture not in _libraries:
                code = compile_kernels(architecture)
                _libraries[architecture] = call(
                    "cuLibraryLoadData", code, None, None, 0, None, None, 0
                )
            symbol = f"mtu_kernel_{name}".encode()
            _kernels[key] = call("cuLibraryGetKernel", _libraries[architecture], symbol)
        return _kernels[key]
