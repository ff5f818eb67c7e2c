"""Compiling the kernels of plugins/cuda with NVRTC, so that pip users need no SDK."""

import hashlib
from pathlib import Path

from .._core.cache import CacheFile
from .._core.errors import DeviceError
from .._native.library import installed_file
from .nvrtc import fitting_nvrtc


def compile_kernels(architecture: int) -> bytes:
    """A cubin, or PTX for a GPU newer than NVRTC. It takes seconds, so the result is cached."""
    folder = installed_file("cuda")
    if folder is None:
        raise DeviceError("The source of the CUDA kernels is missing. Install mtu-deblur again.")
    nvrtc = fitting_nvrtc()
    nearest = max(known for known in nvrtc.architectures() if known <= architecture)
    output, target = ("CUBIN", "sm") if nearest == architecture else ("PTX", "compute")
    options = [f"--gpu-architecture={target}_{nearest}", "--std=c++17", "-default-device"]
    cached = CacheFile("cuda", _source_digest(folder), nvrtc.version, options)
    code = cached.read()
    if code is None:
        includes = [f"-I{folder}", f"-I{nvrtc.headers}"]
        code = nvrtc.compile(folder / "kernels.cu", options + includes, output)
        cached.write(code)
    return code


def _source_digest(folder: Path) -> bytes:
    sources = sorted(path for path in folder.rglob("*") if path.is_file())
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in sources)).digest()
