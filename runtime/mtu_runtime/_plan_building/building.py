"""From an ONNX file to a tested TensorRT plan. It needs the onnx package, but not PyTorch.

Note [No context in the parent]
A GPU in exclusive-process mode serves one process at a time. Plans are built and tested in child
processes, one after another, so nothing on the way here may make a CUDA context.
"""

import importlib.util
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from .._core.errors import DeviceError, ModelError
from .._cuda.faults import MachineError
from .._cuda.probe import install_advice
from .._native.library import installed_file
from .._tensorrt.requirements import builds_with_no_gpu
from .child import in_child
from .inputs import BadInputError, calls_plugin, require_fitting_size
from .self_test import verify_plan
from .sizes import Size, SizeRange


@dataclass(frozen=True)
class NewPlan:
    """A plan that has passed its test, or that was built where there is no GPU to test it on."""

    content: bytes
    has_plugin: bool
    tested_sizes: tuple[Size, ...] = ()
    plugin_fault: str = ""  # why the plan with the plugin was given up
    graph_fault: str = ""  # why it must run without CUDA graphs

    @property
    def shortcomings(self) -> list[str]:
        """Why it is slower than it should be."""
        reasons = {
            "The plan runs without the MTU plugin, which is slower, since it failed with it.": (
                self.plugin_fault
            ),
            "The plan runs without CUDA graphs, since it failed its test with them.": (
                self.graph_fault
            ),
        }
        return [f"{effect} {cause}" for effect, cause in reasons.items() if cause]

    @property
    def notices(self) -> list[str]:
        """All that a command must tell its user about the plan."""
        notices = [f"warning: {shortcoming}" for shortcoming in self.shortcomings]
        if not self.tested_sizes:
            notices.append(
                "There is no GPU here, so the plan is untested, and needs Ampere or newer. Run "
                "mtu-check on it where there is one."
            )
        return notices


def default_plugin() -> Path | None:
    """The C++ plugin, if the package was built with TENSORRT_ROOT."""
    return installed_file("libmtu_tensorrt_plugin.so")


def require_builder() -> None:
    if not importlib.util.find_spec("onnx"):
        raise DeviceError(f"Building a plan needs onnx. {install_advice()}")


def make_plan(
    model: bytes,
    sizes: SizeRange,
    *,
    gpu: int,
    plugin: Path | None = None,
    use_plugin: bool = True,
) -> NewPlan:
    """Build and test a plan that is to be saved as a file of its own.

    `plugin` is a C++ library to embed. Without one, the plan only names the plugin.
    """
    made = best_plan(model, sizes, gpu=gpu, plugin=plugin, use_plugin=use_plugin)
    if not made.graph_fault:
        return made
    # A bare plan can warn its readers off graphs only through its metadata, which takes a build.
    marked = build_plan(
        model, sizes, gpu=gpu, plugin=plugin, use_plugin=made.has_plugin, graphs=False
    )
    _verify(marked, model, made.tested_sizes, gpu=gpu, threads=None, graphs=False)
    return replace(made, content=marked)


def best_plan(
    model: bytes,
    sizes: SizeRange,
    *,
    gpu: int,
    plugin: Path | None = None,
    use_plugin: bool = True,
    threads: int | None = None,
) -> NewPlan:
    """A plan with the plugin if that passes its test, and otherwise one from the functions' bodies.

    If it has a `graph_fault`, the caller must run it without CUDA graphs.
    """

    def attempt(with_plugin: bool) -> NewPlan:
        content = build_plan(model, sizes, gpu=gpu, plugin=plugin, use_plugin=with_plugin)
        if builds_with_no_gpu():
            return NewPlan(content, with_plugin)
        untested = NewPlan(content, with_plugin, sizes.to_test())
        return tested(untested, model, gpu=gpu, threads=threads)

    require_builder()
    require_fitting_size(model, sizes)
    if not (use_plugin and calls_plugin(model)):
        return attempt(with_plugin=False)
    try:
        return attempt(with_plugin=True)
    except (MachineError, BadInputError):
        raise
    except (DeviceError, ModelError) as error:
        first_failure = error
    try:
        return replace(attempt(with_plugin=False), plugin_fault=_cause(first_failure))
    except (DeviceError, ModelError) as error:
        kind = type(error if isinstance(error, MachineError) else first_failure)
        raise kind(f"{first_failure} A plan with no plugin fails too: {_cause(error)}") from None


def tested(plan: NewPlan, model: bytes, *, gpu: int, threads: int | None) -> NewPlan:
    """Test the plan with CUDA graphs, and without them if that fails. Raise if both fail."""
    verify = partial(_verify, plan.content, model, plan.tested_sizes, gpu=gpu, threads=threads)
    try:
        verify(graphs=True)
    except MachineError:
        raise
    except DeviceError as error:
        verify(graphs=False)
        return replace(plan, graph_fault=_cause(error))
    return replace(plan, graph_fault="")


def build_plan(
    model: bytes,
    sizes: SizeRange,
    *,
    plugin: Path | None,
    gpu: int,
    use_plugin: bool = True,
    graphs: bool = True,
) -> bytes:
    """Build a plan and do not test it. With `graphs` false, sessions will run it without them."""
    from .builder import build  # it imports onnx, which is optional

    library = plugin.absolute() if plugin and use_plugin else None
    job = partial(
        build, model, sizes, plugin=library, gpu=gpu, use_plugin=use_plugin, graphs=graphs
    )
    return in_child(job, "building the plan")


def _verify(
    plan: bytes,
    model: bytes,
    sizes: tuple[Size, ...],
    *,
    gpu: int,
    threads: int | None,
    graphs: bool,
) -> None:
    job = partial(verify_plan, plan, model, sizes, gpu=gpu, threads=threads, graphs=graphs)
    in_child(job, "testing the plan")


def _cause(error: Exception) -> str:
    """The message without its last sentence, which is a remedy that no longer applies."""
    text = " ".join(str(error).split())
    return text.rpartition(". ")[0] + "." if ". " in text else text
