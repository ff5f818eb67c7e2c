"""Building and running TensorRT plans."""

from .._cuda.probe import find_driver, has_nvidia_gpu, install_advice
from .._plan_building.building import NewPlan, build_plan, default_plugin, make_plan
from .._plan_building.sizes import ANY_UP_TO_1080P, SizeRange
from .._tensorrt.backend import GpuBackend, PlanBackend
from .._tensorrt.library import installed_module
from .._tensorrt.plan import padded_count, run_once
from .._tensorrt.requirements import require_gpu

__all__ = [
    "ANY_UP_TO_1080P",
    "GpuBackend",
    "NewPlan",
    "PlanBackend",
    "SizeRange",
    "build_plan",
    "default_plugin",
    "find_driver",
    "has_nvidia_gpu",
    "install_advice",
    "installed_module",
    "make_plan",
    "padded_count",
    "require_gpu",
    "run_once",
]
