"""An ONNX file on TensorRT: a plan is built, tested and cached for each frame size that comes."""

import hashlib
import threading
import warnings
from contextlib import closing, suppress
from pathlib import Path

from .._core.errors import DeviceError, ModelError
from .._core.version import __version__
from .._cuda.driver import gpu_identity
from .._native.frames import FrameForm
from .._onnx.backend import cpu_backend
from .._onnx.model import read_onnx
from .._tensorrt.backend import GpuBackend, PlanBackend
from .._tensorrt.library import tensorrt_name
from .._tensorrt.requirements import require_gpu
from .._tensorrt.stream import GpuStream
from .building import NewPlan, best_plan, require_builder, tested
from .sizes import Size, SizeRange
from .stored_plans import StoredPlan


class BuildingBackend(GpuBackend):
    """It holds a CUDA context only through its plans. See Note [No context in the parent]."""

    def __init__(self, path: Path, *, gpu: int, threads: int | None) -> None:
        require_gpu(gpu)
        require_builder()
        self._path, self._threads = path, threads
        self._model = read_onnx(path).content  # once, in case the file changes while we run
        self._digest = hashlib.sha256(self._model).digest()
        # Loading the file on the CPU refuses a bad one in the same words as every other device.
        with closing(cpu_backend(path, threads=1)) as on_cpu:
            super().__init__(on_cpu.info, gpu)
            if on_cpu.notice:
                warnings.warn(on_cpu.notice, stacklevel=1)
        self._plans: dict[Size, PlanBackend] = {}
        self._lock = threading.Lock()

    def open(self, form: FrameForm) -> GpuStream:
        size = form.padded
        with self._lock:
            if size in self._plans:
                return self._open(form)
            self._close_idle_plans()
        loaded = self._fetch(size)  # with no lock, since it may take minutes
        with self._lock:
            if self._plans.setdefault(size, loaded) is not loaded:
                loaded.close()
            return self._open(form)

    @property
    def graphs_captured(self) -> int:
        return sum(plan.graphs_captured for plan in list(self._plans.values()))

    @property
    def has_plugin(self) -> bool:
        return all(plan.has_plugin for plan in list(self._plans.values()))

    def gpu_memory(self) -> int:
        return sum(plan.gpu_memory() for plan in list(self._plans.values()))

    def close(self) -> None:
        with self._lock:
            while self._plans:
                self._plans.popitem()[1].close()

    def _close_idle_plans(self) -> None:
        for size in [size for size, plan in self._plans.items() if not plan.in_use]:
            self._plans.pop(size).close()

    def _open(self, form: FrameForm) -> GpuStream:
        plan = self._plans[form.padded]
        plan.graphs = self.graphs
        return plan.open(form)

    def _fetch(self, size: Size) -> PlanBackend:
        versions = (tensorrt_name(), __version__)
        stored = StoredPlan(self._digest, size, gpu_identity(self._gpu), versions)
        with stored.file.locked():
            plan, due_for_retry = stored.read()
            if plan and due_for_retry:
                plan = self._improved(plan, size)
                stored.write(plan)
            if plan:
                with suppress(ModelError):  # TensorRT refuses what is cached, so build it again
                    return self._load(plan, stored)
            with stored.remembering_failure():
                plan = self._make(size)
            stored.write(plan)
        return self._load(plan, stored)

    def _make(self, size: Size) -> NewPlan:
        return best_plan(self._model, SizeRange.only(size), gpu=self._gpu, threads=self._threads)

    def _improved(self, plan: NewPlan, size: Size) -> NewPlan:
        """Try again what failed before. If that cannot be done, the tested plan still serves."""
        with suppress(DeviceError, ModelError):
            if plan.plugin_fault:
                return self._make(size)
            return tested(plan, self._model, gpu=self._gpu, threads=self._threads)
        return plan

    def _load(self, plan: NewPlan, stored: StoredPlan) -> PlanBackend:
        stored.warn_of_shortcomings(plan)
        loaded = PlanBackend(self._path, content=plan.content, gpu=self._gpu, allow_host_code=False)
        loaded.graphs_work = not plan.graph_fault
        return loaded
