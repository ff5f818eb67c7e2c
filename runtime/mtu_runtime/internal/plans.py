"""Building and running TensorRT plans."""

from .._cuda.probe import find_driver, has_nvidia_gpu, install_advice
from .._plan_building.building import ANY_UP_TO_1080P, SizeRange, build_plan, default_plugin
from .._plan_building.padding import padded_count
from .._tensorrt.backend import GpuBackend, PlanBackend
from .._tensorrt.library import installed_module
from .._tensorrt.plan import run_once
from .._tensorrt.requirements import require_gpu

__all__ = [
    "ANY_UP_TO_1080P",
    "GpuBackend",
    "PlanBackend",
    "SizeRange",
    "build_plan",
    "default_plugin",
    "find_driver",
    "has_nvidia_gpu",
    "install_advice",
    "installed_module",
    "padded_count",
    "require_gpu",
    "run_once",
]
