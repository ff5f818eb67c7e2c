"""Holding a new plan to the CPU. building.py runs this in a child process."""

from contextlib import closing
from pathlib import Path

from .._core.errors import DeviceError
from .._onnx.cpu_comparison import compare_with_cpu
from .._tensorrt.backend import PlanBackend
from .sizes import Size

_NAME = Path("the new plan")


def verify_plan(
    plan: bytes,
    model: bytes,
    sizes: tuple[Size, ...],
    *,
    graphs: bool,
    gpu: int,
    threads: int | None,
) -> None:
    """Raise DeviceError unless the plan, run this way, agrees with its ONNX file at each size."""
    # The plan has just been built here, so any plugin that it embeds is the user's own choice.
    with closing(PlanBackend(_NAME, content=plan, gpu=gpu, allow_host_code=True)) as tested:
        tested.graphs = graphs
        for size in sizes:
            captured_before = tested.graphs_captured
            compare_with_cpu(
                tested,
                model,
                size,
                threads=threads,
                subject="The new plan",
                remedy="Try another TensorRT version, and report a fault.",
                title="Testing the plan",
            )
            if graphs and tested.graphs_captured == captured_before:
                raise DeviceError("No CUDA graph could be captured.")
