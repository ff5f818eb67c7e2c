"""An ONNX file on TensorRT: a plan is built, tested and cached for each frame size that comes."""

import hashlib
import threading
import warnings
import weakref
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

from .. import __version__
from .._core.cache import CacheFile
from .._core.errors import DeviceError, ModelError
from .._cuda.driver import Resources, gpu_identity
from .._native.frames import FrameForm
from .._session.loading import load_backend
from .._tensorrt.backend import GpuBackend, PlanBackend
from .._tensorrt.library import tensorrt_name
from .._tensorrt.requirements import require_gpu
from .._tensorrt.stream import GpuStream
from .building import Size, SizeRange, build_plan, require_builder
from .child import in_child
from .self_test import verify_plan


class BuildingBackend(GpuBackend):
    def __init__(self, path: Path, *, gpu: int, threads: int | None) -> None:
        require_gpu(gpu)
        require_builder()
        self._path, self._threads = path, threads
        self._model = path.read_bytes()  # once, in case the file changes while we run
        self._digest = hashlib.sha256(self._model).digest()
        on_cpu = load_backend(
            path, device="cpu", gpu=0, threads=1, native=True, allow_host_code=False
        )
        with closing(on_cpu):  # it refuses a bad file as every other device does
            super().__init__(on_cpu.info, gpu, Resources(gpu))
        self._release = weakref.finalize(self, self._resources.close)
        self._plans: dict[Size, tuple[PlanBackend, bool]] = {}  # and whether graphs work
        self._lock = threading.Lock()

    def open(self, form: FrameForm) -> GpuStream:
        size = form.padded
        with self._lock:
            if size in self._plans:
                return self._open(form)
        loaded = self._fetch(size)  # with no lock, since it may take minutes
        with self._lock:
            for idle in [key for key, (plan, _) in self._plans.items() if not plan.in_use]:
                self._plans.pop(idle)[0].close()
            if self._plans.setdefault(size, loaded) is not loaded:
                loaded[0].close()
            return self._open(form)

    @property
    def graphs_captured(self) -> int:
        return sum(plan.graphs_captured for plan, _ in list(self._plans.values()))

    def gpu_memory(self) -> int:
        return sum(plan.gpu_memory() for plan, _ in list(self._plans.values()))

    def close(self) -> None:
        with self._lock:
            while self._plans:
                self._plans.popitem()[1][0].close()
        self._release()

    def _open(self, form: FrameForm) -> GpuStream:
        plan, graphs_work = self._plans[form.padded]
        plan.graphs = self.graphs and graphs_work
        return plan.open(form)

    def _fetch(self, size: Size) -> tuple[PlanBackend, bool]:
        versions = (tensorrt_name(), __version__)
        entry = CacheFile("plan", self._digest, size, gpu_identity(self._gpu), versions)
        with entry.locked():
            with suppress(ModelError):  # TensorRT refuses what is cached
                if stored := entry.read():
                    return self._load(stored)
            stored = self._make(size)
            entry.write(stored)
        return self._load(stored)

    def _make(self, size: Size) -> bytes:
        """A line that says why graphs fail, empty if they work, and then the plan."""
        plan = build_plan(self._model, SizeRange.only(size), plugin=None, gpu=self._gpu)
        test = partial(verify_plan, plan, self._model, size, gpu=self._gpu, threads=self._threads)
        try:
            in_child(partial(test, graphs=True), "testing the plan")
        except DeviceError as error:
            in_child(partial(test, graphs=False), "testing the plan")
            return " ".join(str(error).split(". ")[0].split()).encode() + b"\n" + plan
        return b"\n" + plan

    def _load(self, stored: bytes) -> tuple[PlanBackend, bool]:
        graph_fault, _, content = stored.partition(b"\n")
        plan = PlanBackend(self._path, content=content, gpu=self._gpu, allow_host_code=False)
        if graph_fault:
            warnings.warn(
                "The plan runs without CUDA graphs, since it failed its test with them. "
                f"{graph_fault.decode().rstrip('.')}.",
                stacklevel=1,
            )
        return plan, not graph_fault
