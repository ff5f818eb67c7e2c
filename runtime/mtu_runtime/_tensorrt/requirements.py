"""Whether TensorRT can run on a GPU here, and if not, what to do.

Ask before making TensorRT's runtime, which crashes the process where the driver is missing or is
older than its CUDA.
"""

from .._core.errors import DeviceError
from .._cuda import probe
from .._cuda.driver import compute_capability
from .library import cuda_packages, installed_module, is_rtx, tensorrt

OLDEST_GPU = 75


def require_gpu(number: int) -> None:
    driver = probe.find_driver()
    if driver is None:
        raise DeviceError(
            "There is no NVIDIA driver. Install one, or give the container the GPU; or run the "
            "ONNX file on the CPU."
        )
    if driver.failure:
        raise DeviceError(
            f"The NVIDIA driver fails with CUDA error {driver.failure}. Update it, and reboot."
        )
    if not driver.gpus:
        raise DeviceError(
            "There is no NVIDIA GPU. Check nvidia-smi and CUDA_VISIBLE_DEVICES, or run the ONNX "
            "file on the CPU."
        )
    if number >= driver.gpus:
        raise DeviceError(f"There is no GPU {number}. Choose one from 0 to {driver.gpus - 1}.")
    _require_new_enough(driver)
    tensorrt()
    if (capability := compute_capability(number)) < OLDEST_GPU:
        raise DeviceError(
            f"GPU {number} is sm_{capability}. Use a Turing (sm_{OLDEST_GPU}) or newer one, or "
            "the CPU."
        )


def builds_with_no_gpu() -> bool:
    """Whether there is no GPU, and yet a plan can be built. TensorRT-RTX times no kernels."""
    driver = probe.find_driver()
    return is_rtx() and not (driver and driver.gpus)


def _require_new_enough(driver: probe.Driver) -> None:
    if driver.cuda < probe.OLDEST_CUDA:
        raise DeviceError(f"{driver}, which is too old. {probe.update_advice(probe.OLDEST_CUDA)}.")
    newer = {name: cuda for name, cuda in cuda_packages().items() if cuda > driver.cuda}
    if newer:
        needed, extra = max(newer.values()), (installed_module() or "tensorrt").replace("_", "-")
        raise DeviceError(
            f"{driver}, and the installed packages are for CUDA {needed}. "
            f"{probe.update_advice(needed)}, or replace them in two steps. Run pip uninstall "
            f"{' '.join(newer)}. {probe.install_advice(extra)}"
        )
