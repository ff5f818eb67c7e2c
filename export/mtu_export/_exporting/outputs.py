"""Writing an ONNX file and its plan, so that no plan lies beside a model that is not its own."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from mtu_runtime import MtuError
from mtu_runtime.internal.files import is_plan, onnx_file_of, replacing, write_whole
from mtu_runtime.internal.messages import notice
from mtu_runtime.internal.system import sync


def require_output(output: Path, inputs: Sequence[Path]) -> None:
    """Refuse, before any work, an output that cannot be written or would replace an input."""
    if not is_plan(output) and output.suffix.lower() != ".onnx":
        raise MtuError(f"-o is '{output}'. End it in .plan, or in .onnx for the ONNX file alone.")
    onnx_file = onnx_file_of(output)
    for path in (output, onnx_file):
        target = Path(os.path.realpath(path))  # Path.resolve would raise on a loop of links.
        if not target.parent.is_dir() or (os.path.lexists(target) and not target.is_file()):
            raise MtuError(f"Cannot write '{path}'. Give -o a file name in a folder that exists.")
        if not os.access(target.parent, os.W_OK):
            raise MtuError(f"Cannot write '{path}': its folder is read-only. Choose another -o.")
    if output != onnx_file and output.resolve() == onnx_file.resolve():
        raise MtuError(f"'{output}' and '{onnx_file}' lead to one file. Choose another -o.")
    for path in (output, onnx_file, *_plans_beside(onnx_file)):
        if path.exists() and any(given.exists() and path.samefile(given) for given in inputs):
            raise MtuError(f"'{path}' is an input. Choose another -o.")


def stale_plans(onnx_file: Path, content: bytes) -> list[Path]:
    """The plans that would pass for this content's if it were written, though they are not."""
    return [] if _holds(onnx_file, content) else _plans_beside(onnx_file)


def write_model(output: Path, content: bytes, plan: bytes | None = None) -> None:
    """Write the ONNX file of `output`, and any plan. A full disk leaves the earlier files."""
    onnx_file = onnx_file_of(output)
    stale = stale_plans(onnx_file, content)
    with ExitStack() as stack:
        if plan is not None:
            # The plan takes its name last, when the stack closes, but takes its room first.
            temporary = stack.enter_context(replacing(output))
            temporary.write_bytes(plan)
            sync(temporary)  # A network share may report a full disk only now.
            stale = [path for path in stale if path.resolve() != output.resolve()]
        if not _holds(onnx_file, content):
            write_whole(onnx_file, content)
    for path in stale:
        path.unlink()
        notice(f"Removed '{path}', which was built from an older model.")


def _holds(path: Path, content: bytes) -> bool:
    return path.exists() and path.stat().st_size == len(content) and path.read_bytes() == content


def _plans_beside(onnx_file: Path) -> list[Path]:
    """A link's target is what gets rewritten, so the plans beside the target count too."""
    places = [onnx_file, onnx_file.resolve()] if onnx_file.is_symlink() else [onnx_file]
    plans = {
        path.parent.resolve() / path.name: path
        for place in reversed(places)
        for path in sorted(place.parent.iterdir())
        if path.stem == place.stem and is_plan(path) and path.is_file()
    }
    return list(plans.values())
