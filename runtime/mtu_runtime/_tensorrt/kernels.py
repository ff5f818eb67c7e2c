"""The kernels of plugins/cuda, compiled by NVRTC so that pip users need no SDK."""

import ctypes
import threading
from typing import Any

from .._errors import DeviceError
from .._frames import RawFrame
from .._native import installed_file, library
from .driver import call, cuda

_OLDEST_GPU = 75
_MOST_LAUNCHES = 3
_REINSTALL = "Install mtu-deblur again with its [tensorrt] extra."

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


class FrameJob(ctypes.Structure):
    """FrameJob in plugins/cuda/frame.h."""

    _fields_ = (("frame", RawFrame), ("other", ctypes.c_void_p))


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
        _launch(launch.kernel.decode(), launch, operands, stream)


def launch_on_frame(kernel: str, frame: RawFrame, other: int, stream: int) -> None:
    launch = _Launch()
    library().mtu_frame_launch(ctypes.byref(frame), ctypes.byref(launch))
    _launch(kernel, launch, FrameJob(frame, other), stream)


def _launch(name: str, launch: _Launch, argument: ctypes.Structure, stream: int) -> None:
    function = call("cuKernelGetFunction", _kernel(name))
    parameters = (ctypes.c_void_p * 1)(ctypes.addressof(argument))
    address = ctypes.addressof(parameters)
    call("cuLaunchKernel", function, *launch.grid, launch.block, 1, 1, 0, stream, address, 0)


def _kernel(name: str) -> Any:
    device = call("cuCtxGetDevice")
    key = (int(device), name)
    with _loading:
        if key not in _kernels:
            attributes = cuda().CUdevice_attribute
            major = call(
                "cuDeviceGetAttribute",
                attributes.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR,
                device,
            )
            minor = call(
                "cuDeviceGetAttribute",
                attributes.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR,
                device,
            )
            architecture = 10 * major + minor
            if architecture not in _libraries:
                code = compile_kernels(architecture)
                _libraries[architecture] = call(
                    "cuLibraryLoadData", code, None, None, 0, None, None, 0
                )
            symbol = f"mtu_kernel_{name}".encode()
            _kernels[key] = call("cuLibraryGetKernel", _libraries[architecture], symbol)
        return _kernels[key]


def compile_kernels(architecture: int) -> bytes:
    """A cubin, or PTX for a GPU newer than NVRTC."""
    if architecture < _OLDEST_GPU:
        raise DeviceError(
            f"This GPU is sm_{architecture}. Use a Turing (sm_75) or newer one, or the CPU."
        )
    try:
        from cuda import pathfinder
        from cuda.bindings import nvrtc

        known = nvrtc.nvrtcGetSupportedArchs()[1]
    except (ImportError, RuntimeError):
        raise DeviceError(f"NVRTC is not installed. {_REINSTALL}") from None
    folder, headers = installed_file("cuda"), pathfinder.find_nvidia_header_directory("cudart")
    if folder is None or headers is None:
        raise DeviceError(f"The CUDA headers are not installed. {_REINSTALL}")
    exact = architecture in known
    target = (
        f"sm_{architecture}" if exact else f"compute_{max(a for a in known if a < architecture)}"
    )
    options = [
        f"--gpu-architecture={target}",
        "--std=c++17",
        "-default-device",
        f"-I{folder}",
        f"-I{headers}",
    ]
    program = nvrtc.nvrtcCreateProgram(
        (folder / "kernels.cu").read_bytes(), b"kernels.cu", 0, [], []
    )[1]

    def fetch(kind: str) -> bytes:
        content = b" " * getattr(nvrtc, f"nvrtcGet{kind}Size")(program)[1]
        getattr(nvrtc, f"nvrtcGet{kind}")(program, content)
        return content  # type: ignore[no-any-return]

    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [o.encode() for o in options])
        if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
            log = fetch("ProgramLog").decode(errors="replace").splitlines()[0]
            raise DeviceError(f"NVRTC cannot compile the kernels: {log}. {_REINSTALL}")
        return fetch("CUBIN" if exact else "PTX")
    finally:
        nvrtc.nvrtcDestroyProgram(program)
