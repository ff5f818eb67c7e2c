"""Finding and calling NVRTC, NVIDIA's compiler library.

The CUDA 12 and 13 wheels can be installed side by side, and cuda-bindings would then load 13, whose
code a CUDA 12 driver refuses. So the library is chosen here, by the version that it reports.
"""

import ctypes
import importlib.util
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from ctypes import POINTER, byref, c_char_p, c_int, c_size_t, c_void_p
from pathlib import Path

from .._core.errors import DeviceError
from .probe import OLDEST_CUDA, find_driver, install_advice

_NEWEST_CUDA = 13
_ON_WINDOWS = sys.platform == "win32"
_LIBRARY_FOLDERS = ("lib", "lib64", "bin", "bin/x64", "bin/x86_64")
_SYSTEM_HEADERS = Path("/usr/include")
_OUTPUTS = ("CUBIN", "PTX", "ProgramLog")
# Each function returns an nvrtcResult, which is zero for success.
_ARGUMENTS: dict[str, list[type]] = {
    "nvrtcVersion": [POINTER(c_int), POINTER(c_int)],
    "nvrtcGetNumSupportedArchs": [POINTER(c_int)],
    "nvrtcGetSupportedArchs": [POINTER(c_int)],
    "nvrtcCreateProgram": [POINTER(c_void_p), c_char_p, c_char_p, c_int, c_void_p, c_void_p],
    "nvrtcCompileProgram": [c_void_p, c_int, POINTER(c_char_p)],
    "nvrtcDestroyProgram": [POINTER(c_void_p)],
    **{f"nvrtcGet{output}Size": [c_void_p, POINTER(c_size_t)] for output in _OUTPUTS},
    **{f"nvrtcGet{output}": [c_void_p, c_char_p] for output in _OUTPUTS},
}


class Nvrtc:
    def __init__(self, library: Path, headers: Path) -> None:
        self._library, self._folder, self.headers = (
            ctypes.CDLL(str(library)),
            library.parent,
            headers,
        )
        major, minor = c_int(), c_int()
        self._call("nvrtcVersion", byref(major), byref(minor))
        self.version = (major.value, minor.value)

    def architectures(self) -> list[int]:
        count = c_int()
        self._call("nvrtcGetNumSupportedArchs", byref(count))
        known = (c_int * count.value)()
        self._call("nvrtcGetSupportedArchs", known)
        return list(known)

    def compile(self, source: Path, options: list[str], output: str) -> bytes:
        """`output` is "CUBIN" or "PTX"."""
        self._load_builtins()
        program, encoded = c_void_p(), (c_char_p * len(options))(*map(os.fsencode, options))
        name = source.name.encode()
        self._call("nvrtcCreateProgram", byref(program), source.read_bytes(), name, 0, None, None)
        try:
            if status := self._call("nvrtcCompileProgram", program, len(options), encoded):
                log = self._output(program, "ProgramLog").rstrip(b"\0").decode(errors="replace")
                reason = log.partition("\n")[0] or f"error {status}"
                raise DeviceError(f"NVRTC cannot compile the kernels: {reason}. {install_advice()}")
            return self._output(program, output)
        finally:
            self._call("nvrtcDestroyProgram", byref(program))

    def _load_builtins(self) -> None:
        """NVRTC opens this companion by name alone, which fails in some of the wheels."""
        name = "nvrtc-builtins64_{}{}.dll" if _ON_WINDOWS else "libnvrtc-builtins.so.{}.{}"
        with suppress(OSError):
            ctypes.CDLL(str(self._folder / name.format(*self.version)))

    def _output(self, program: c_void_p, output: str) -> bytes:
        size = c_size_t()
        self._call(f"nvrtcGet{output}Size", program, byref(size))
        content = ctypes.create_string_buffer(size.value)
        self._call(f"nvrtcGet{output}", program, content)
        return content.raw

    def _call(self, name: str, *arguments: object) -> int:
        function = getattr(self._library, name)
        function.argtypes, function.restype = _ARGUMENTS[name], c_int
        return int(function(*arguments))


def fitting_nvrtc() -> Nvrtc:
    """The newest NVRTC whose code the driver can load."""
    driver = find_driver()
    newest = driver.cuda if driver else _NEWEST_CUDA
    for major in range(newest, OLDEST_CUDA - 1, -1):
        for library, headers in _installations(major):
            with suppress(OSError):
                if (nvrtc := Nvrtc(library, headers)).version[0] <= newest:
                    return nvrtc
    raise DeviceError(
        f"NVRTC and its headers are not installed for CUDA {newest}. {install_advice()}"
    )


def _installations(major: int) -> Iterator[tuple[Path, Path]]:
    """Each library that is named for this CUDA version, with the headers installed beside it."""
    name = f"nvrtc64_{major}0_0.dll" if _ON_WINDOWS else f"libnvrtc.so.{major}"
    for home, headers in _homes(major):
        if (headers / "cuda_fp16.h").exists():
            libraries = (home / folder / name for folder in _LIBRARY_FOLDERS)
            yield from ((library, headers) for library in libraries if library.exists())
    if (_SYSTEM_HEADERS / "cuda_fp16.h").exists():
        yield Path(name), _SYSTEM_HEADERS  # a distribution's package, which the loader finds


def _homes(major: int) -> Iterator[tuple[Path, Path]]:
    """NVIDIA's wheels come first, then a conda environment, and then toolkits such as JetPack's."""
    for wheels in _wheel_folders():
        yield wheels / f"cu{major}", wheels / f"cu{major}" / "include"
        yield wheels / "cuda_nvrtc", wheels / "cuda_runtime" / "include"
    named = (os.environ.get(variable) for variable in ("CUDA_HOME", "CUDA_PATH"))
    for toolkit in (
        *Path(sys.prefix).glob("targets/*"),
        Path(sys.prefix, "Library"),
        *(Path(folder) for folder in named if folder),
        *sorted(Path("/usr/local").glob("cuda*")),
    ):
        yield toolkit, toolkit / "include"


def _wheel_folders() -> list[Path]:
    found = importlib.util.find_spec("nvidia")
    return [Path(folder) for folder in found.submodule_search_locations or ()] if found else []
