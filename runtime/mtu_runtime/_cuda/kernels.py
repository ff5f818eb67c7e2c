"""Launching the kernels of plugins/cuda."""

import ctypes
import threading
from collections.abc import Iterable
from typing import Any

from .._native.declarations import FrameJob, Launch, Operands
from .._native.library import library
from .compiler import compile_kernels
from .driver import call, compute_capability

_MOST_LAUNCHES = 3  # kMostLaunches in plugins/cuda/launches.h

# The loaded code for each architecture. It belongs to no context, so it outlasts every engine.
_libraries: dict[int, Any] = {}
_kernels: dict[tuple[int, str], Any] = {}
_loading = threading.Lock()


def workspace_bytes(operands: Operands) -> int:
    return int(library().mtu_workspace_bytes(operands))


def launch_matching(operands: Operands, stream: int) -> None:
    launches = (Launch * _MOST_LAUNCHES)()
    for launch in launches[: library().mtu_matching_launches(operands, launches)]:
        _launch(launch, operands, stream)


def launch_frame_jobs(jobs: Iterable[FrameJob], stream: int) -> None:
    for job in jobs:
        launch = Launch()
        library().mtu_frame_launch(job, launch)
        _launch(launch, job, stream)


def _launch(launch: Launch, argument: ctypes.Structure, stream: int) -> None:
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
