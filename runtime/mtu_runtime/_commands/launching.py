"""Starting a command. Its module is loaded late, so that a missing extra gets a clear error."""

import importlib
import inspect
import sys
import warnings
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from .._core.console import notice
from .._core.platform import expand_wildcards, write_utf8
from .._core.progress import use_display
from .._core.version import __version__
from .failures import INTERRUPTED, describe_error
from .progress_bars import progress_bar

_EXTRA_MODULES = {"torch", "onnx", "safetensors", "cv2"}
_NameTest = Callable[[Path], bool]


def _never(_: Path) -> bool:
    return False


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


def launch(
    module: str, function: str, is_pattern: _NameTest = _never, extra: str = "export"
) -> None:
    """Run the command of that name, which `extra` installs the packages for.

    `is_pattern` tells which arguments keep their wildcards.
    """
    write_utf8()
    _tell_version(sys.argv[1:] == ["--version"])  # answered early, so that it needs no PyTorch
    try:
        command = getattr(importlib.import_module(module), function)
    except ModuleNotFoundError as error:
        if error.name not in _EXTRA_MODULES:
            raise
        notice(
            f"error: This command needs {error.name}. Install mtu-deblur with its [{extra}] extra."
        )
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    run_command(_with_version(command), is_pattern)


def _arguments(is_pattern: _NameTest) -> list[str]:
    """Expand wildcards, except in a pattern of images, which typer would expand on Windows."""
    return [
        name
        for given in sys.argv[1:]
        for name in ([given] if is_pattern(Path(given)) else expand_wildcards(given))
    ]


def run_command(command: Callable[..., Any], is_pattern: _NameTest = _never) -> None:
    """Run a typer command, turning every failure into one line and a non-zero exit."""
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.command(context_settings={"help_option_names": ["-h", "--help"]})(command)
    warnings.showwarning = lambda message, *_, **__: notice(f"warning: {message}")
    use_display(progress_bar)
    try:
        app(args=_arguments(is_pattern))
    except Exception as error:
        notice(f"error: {describe_error(error)}")
        sys.exit(1)
    finally:
        use_display(None)
