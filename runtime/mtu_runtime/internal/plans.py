"""Building and running TensorRT plans."""

from .._tensorrt.backend import GpuBackend, PlanBackend
from .._tensorrt.building import ANY_UP_TO_1080P, SizeRange, build_plan, default_plugin
from .._tensorrt.library import installed_module
from .._tensorrt.padding import padded_count
from .._tensorrt.plan import run_once
from .._tensorrt.probe import has_nvidia_gpu, install_advice
from .._tensorrt.requirements import require_gpu

__all__ = [
    "ANY_UP_TO_1080P",
    "GpuBackend",
    "PlanBackend",
    "SizeRange",
    "build_plan",
    "default_plugin",
    "has_nvidia_gpu",
    "install_advice",
    "installed_module",
    "padded_count",
    "require_gpu",
    "run_once",
]
