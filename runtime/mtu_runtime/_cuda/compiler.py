"""Compiling the kernels of plugins/cuda with NVRTC, so that pip users need no SDK."""

from .._core.errors import DeviceError
from .._native.library import installed_file
from .probe import install_advice


def compile_kernels(architecture: int) -> bytes:
    """A cubin, or PTX for a GPU newer than NVRTC."""
    try:
        from cuda import pathfinder
        from cuda.bindings import nvrtc

        known = nvrtc.nvrtcGetSupportedArchs()[1]
    except (ImportError, RuntimeError):
        raise DeviceError(f"NVRTC is not installed. {install_advice()}") from None
    folder, headers = installed_file("cuda"), pathfinder.find_nvidia_header_directory("cudart")
    if folder is None or headers is None:
        raise DeviceError(f"The CUDA headers are not installed. {install_advice()}")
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
            raise DeviceError(f"NVRTC cannot compile the kernels: {log}. {install_advice()}")
        return fetch("CUBIN" if exact else "PTX")
    finally:
        nvrtc.nvrtcDestroyProgram(program)
