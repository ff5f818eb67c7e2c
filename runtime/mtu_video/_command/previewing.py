"""--preview: checking the request, writing the page, and opening it."""

import json
import os
import sys
import webbrowser
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from mtu_runtime import MtuError
from mtu_runtime.internal.commands import progress_bar
from mtu_runtime.internal.files import write_whole
from mtu_runtime.internal.messages import notice

from .._jobs.options import JobOptions
from .._jobs.restorer import EngineChoice
from .._jobs.scaling import with_scale
from .._preview.preview import Request, make_preview
from .._read.opening import PIPE
from .._read.source import Source
from .._read.urls import is_url, shown
from .inputs import is_batch, split_model

PreviewOption = Annotated[
    bool,
    typer.Option(
        "--preview", help="Only write INPUT.preview.html, which shows the result and its cost."
    ),
]

_SUFFIX = ".preview.html"
# These concern the preview itself, or are set on its page.
_NOT_PASSED_ON = {
    *("files", "preview", "output", "overwrite", "as_json"),
    *("stacks", "scale", "strength", "skip_still"),
}
_ONE_PROCESS = "The times are for one process on this machine, without --jobs or --cluster."


def write_preview(
    context: typer.Context, options: JobOptions, choice: EngineChoice, *, is_live: bool
) -> None:
    given = context.params
    model, inputs = split_model(list(given["files"]))
    if is_batch(inputs):
        raise MtuError("--preview shows one video. Name only that one.")
    name = inputs[0]
    is_device = os.path.exists(name) and not (os.path.isfile(name) or os.path.isdir(name))
    if is_live or is_device or name == PIPE:
        raise MtuError(f"--preview must seek, and cannot in '{shown(name)}'. Record it first.")
    with options.open_source(name) as source:
        path = _checked_path(given["output"], source, model, overwrite=options.overwrite)
        if given["jobs"] or given["cluster"]:
            source.warnings.append(_ONE_PROCESS)
        request = Request(
            with_scale(options, source, notice),
            choice,
            command=list(_words_of_the_run(context)),
        )
        with progress_bar("") as bars:
            preview = make_preview(source, request, bars)
    write_whole(path, preview.page)
    for line in _summary(preview.facts):
        notice(line)
    notice(f"Wrote the preview to '{path}'.")
    if given["as_json"]:
        print(json.dumps({"output": str(path)} | preview.facts))
    elif _has_desktop():
        with suppress(webbrowser.Error, OSError):
            webbrowser.open(path.absolute().as_uri())


def _checked_path(name: str | None, source: Source, model: Path | None, *, overwrite: bool) -> Path:
    """Any refusal comes before the work."""
    if name is not None and is_url(name):
        raise MtuError(f"--preview writes a file, and -o is '{shown(name)}'. Name an .html file.")
    path = _default_path(source) if name is None else Path(name)
    if path.suffix.lower() not in (".html", ".htm"):
        raise MtuError(f"--preview writes a web page, and -o is '{name}'. End it in .html.")
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise MtuError(
            f"Cannot write '{path}': its folder does not exist, or is read-only. Choose another -o."
        )
    if os.path.lexists(path):
        if not path.is_file():
            raise MtuError(f"'{path}' is not a plain file. Choose another -o.")
        if any(map(path.samefile, [*source.files, *([model] if model else [])])):
            raise MtuError(f"'{path}' would overwrite the input. Choose another -o.")
        if not overwrite:
            raise MtuError(f"'{path}' exists. Choose another -o, or pass --overwrite.")
    return path


def _default_path(source: Source) -> Path:
    path = Path(source.name)
    if source.files == [path]:
        return path.with_name(path.stem + _SUFFIX)
    return Path(f"{(path if path.is_dir() else path.parent).resolve()}{_SUFFIX}")


def _words_of_the_run(context: typer.Context) -> Iterator[str]:
    """The command that the user gave, without what is not passed on."""
    yield "mtu-run"
    for name in context.params["files"]:
        yield os.path.join(os.curdir, name) if name.startswith("-") else name
    for option in context.command.params:
        value = context.params.get(option.name or "")
        if option.name in _NOT_PASSED_ON or value is None or value == option.default:
            continue
        if isinstance(value, bool):
            yield (option.opts if value else option.secondary_opts)[-1]
            continue
        for item in value if isinstance(value, list | tuple) else [value]:
            yield from (option.opts[-1], f"{item:g}" if isinstance(item, float) else str(item))


def _summary(facts: dict[str, Any]) -> Iterator[str]:
    yield from (f"warning: {warning}" for warning in facts["warnings"])
    if facts["little_blur"]:
        yield "This video has little motion blur, so a run will change little."
    for setting in facts["settings"]:
        yield f"About {_roughly(setting['seconds'])}: {setting['command']}"
    yield from (f"{option} would help with this video." for option in facts["suggestions"])


def _roughly(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.2g} min" if seconds < 90 * 60 else f"{seconds / 3600:.1f} hours"


def _has_desktop() -> bool:
    """With none, webbrowser would start a text browser and wait for it."""
    if sys.platform in ("win32", "darwin"):
        return "SSH_CONNECTION" not in os.environ
    return bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))
