"""What NVIDIA driver and GPUs there are. It needs no extra, so that it can say which to install."""

import ctypes
import platform
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

OLDEST_CUDA = 12
_FIRST_DRIVERS = {12: 525, 13: 580}  # the driver release that brought each CUDA version
_STUB_LIBRARY, _NO_DEVICE = 34, 100  # CUresult
# This is not in _core/platform.py, since scripts/deblur runs this file alone.
_DRIVER = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
# The driver's functions that are called through ctypes. Each returns a CUresult.
_DRIVER_ARGUMENTS: dict[str, list[type]] = {
    "cuInit": [ctypes.c_uint],
    "cuDriverGetVersion": [ctypes.POINTER(ctypes.c_int)],
    "cuDeviceGetCount": [ctypes.POINTER(ctypes.c_int)],
}
_JETSON_RELEASE = Path("/etc/nv_tegra_release")
_PCI_DEVICES = Path("/sys/bus/pci/devices")
_NVIDIA, _DISPLAY_CLASS = "0x10de", "0x03"


@dataclass(frozen=True)
class Driver:
    version: int  # the newest CUDA that it runs: 12040 is 12.4
    gpus: int
    failure: int = 0  # a CUresult

    @property
    def cuda(self) -> int:
        return self.version // 1000

    def __str__(self) -> str:
        return f"The NVIDIA driver is for CUDA {self.cuda}.{self.version % 1000 // 10}"


def _driver_library() -> ctypes.CDLL | None:
    try:
        library = ctypes.CDLL(_DRIVER)
    except OSError:
        return None
    for name, arguments in _DRIVER_ARGUMENTS.items():
        function = getattr(library, name)
        function.argtypes, function.restype = arguments, ctypes.c_int
    return library


def find_driver() -> Driver | None:
    """Asking makes no CUDA context."""
    library = _driver_library()
    if library is None:
        return None
    status, version, gpus = library.cuInit(0), ctypes.c_int(), ctypes.c_int()
    if status == _STUB_LIBRARY:  # the toolkit's library, which is only for linking
        return None
    library.cuDriverGetVersion(ctypes.byref(version))
    status = status or library.cuDeviceGetCount(ctypes.byref(gpus))
    return Driver(version.value, gpus.value, 0 if status == _NO_DEVICE else status)


def has_nvidia_gpu() -> bool:
    """Whether there is one, even if it cannot be used. CUDA_VISIBLE_DEVICES can hide it."""
    driver = find_driver()
    if driver and not driver.failure:
        return driver.gpus > 0
    return any(map(_is_nvidia_gpu, _PCI_DEVICES.glob("*"))) or driver is not None


def _is_nvidia_gpu(device: Path) -> bool:
    with suppress(OSError):
        vendor, kind = ((device / name).read_text() for name in ("vendor", "class"))
        return vendor.startswith(_NVIDIA) and kind.startswith(_DISPLAY_CLASS)
    return False


def is_jetson() -> bool:
    """TensorRT's wheels refuse to install there, by the first of these signs."""
    return "tegra" in platform.release() or _JETSON_RELEASE.exists()


def update_advice(cuda: int) -> str:
    if is_jetson():
        return f"Install a JetPack with CUDA {cuda}"
    release = f"release {_FIRST_DRIVERS[cuda]}" if cuda in _FIRST_DRIVERS else f"CUDA {cuda}"
    return f"Update the driver to {release} or newer"


def install_advice(extra: str = "tensorrt") -> str:
    suffix = _suffix(find_driver())
    if is_jetson():
        return (
            "On a Jetson, install JetPack's python3-libnvinfer with apt, and mtu-deblur with its "
            f"[cuda{suffix}] extra in a venv made with --system-site-packages."
        )
    return f"Install mtu-deblur with its [{extra}{suffix}] extra."


def suitable_extras() -> list[str]:
    """The extras that suit this machine, the best first. There are none without a usable GPU."""
    driver = find_driver()
    if not (driver and driver.gpus and driver.cuda >= OLDEST_CUDA):
        return []
    extras = ["cuda"] if is_jetson() else ["tensorrt", "tensorrt-rtx"]
    return [extra + _suffix(driver) for extra in extras]


def _suffix(driver: Driver | None) -> str:
    return "-cu12" if driver and driver.cuda == 12 else ""


if __name__ == "__main__":  # scripts/deblur asks, before anything is installed
    print(*suitable_extras())
