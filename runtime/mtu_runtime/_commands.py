"""The console scripts. Each loads its command late, so that a missing extra gets a clear error."""

import importlib
import inspect
import sys
from collections.abc import Callable
from functools import partial, wraps
from typing import Annotated, Any

import typer

from ._console import INTERRUPTED, notice, run_command
from ._platform import write_utf8
from ._version import __version__

_EXTRA_MODULES = {"torch", "onnx", "safetensors", "cv2"}


def _tell_version(asked: bool) -> None:
    if asked:
        print(f"mtu-deblur {__version__}")
        sys.exit(0)


_VersionOption = Annotated[
    bool, typer.Option("--version", callback=_tell_version, is_eager=True, help="Show the version.")
]


def _with_version(command: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(command)
    def extended(version: bool, **options: Any) -> Any:
        return command(**options)

    signature = inspect.signature(command)
    option = inspect.Parameter(
        "version", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=_VersionOption
    )
    vars(extended)["__signature__"] = signature.replace(
        parameters=[*signature.parameters.values(), option]
    )
    return extended


def _launch(module: str, function: str) -> None:
    write_utf8()
    _tell_version(sys.argv[1:] == ["--version"])  # without the wait for PyTorch, or the need of it
    try:
        command = getattr(importlib.import_module(module), function)
    except ModuleNotFoundError as error:
        if error.name not in _EXTRA_MODULES:
            raise
        notice(
            f"error: This command needs {error.name}. Install mtu-deblur with its [export] extra."
        )
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    run_command(_with_version(command))


run = partial(_launch, "mtu_runtime._run_command", "run")
bench = partial(_launch, "mtu_runtime._bench_command", "bench")
export = partial(_launch, "mtu_export._export_command", "export")
check = partial(_launch, "mtu_export._check_command", "check")
train = partial(_launch, "mtu_train._train_command", "train")
evaluate = partial(_launch, "mtu_train._eval_command", "evaluate")
