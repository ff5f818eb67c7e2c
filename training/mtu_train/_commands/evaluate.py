"""mtu-eval."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from mtu_runtime import Engine, MtuError
from mtu_runtime.internal.commands import (
    Device,
    DeviceOption,
    GpuOption,
    JsonOption,
    ScaleOption,
    StrengthOption,
    ThreadsOption,
    chosen_model,
    open_engine,
    parse_frame_options,
)
from mtu_runtime.internal.files import is_plan
from mtu_runtime.internal.messages import notice, printable
from mtu_runtime.internal.sessions import FrameOptions
from mtu_video.internal import Excerpt, parse_excerpt

from .._material.pairs import PairedClip, is_plain_clip, read_image
from .._scoring.on_pairs import checked_pairs, pairs_report
from .._scoring.on_video import ScoredVideo, video_report
from .._scoring.restoring import restore_in_engine
from .._scoring.tables import pairs_lines, video_lines
from .threads import opencv_threads

if TYPE_CHECKING:
    from .scored_checkpoint import ScoredCheckpoint

_LONG_VIDEO = 1000  # frames


def evaluate(
    files: Annotated[
        list[Path],
        Argument(
            metavar="[MODEL]... FOOTAGE",
            help="Checkpoints, ONNX files or plans; then a video, or a folder of images or pairs.",
        ),
    ],
    stacks: Annotated[
        list[int] | None,
        Option(metavar="1|2|4", help="Score the shipped model with this many stacks. Repeatable."),
    ] = None,
    match_every_stack: Annotated[
        bool, Option("--match-every-stack", help="The checkpoint matches in each stack.")
    ] = False,
    start: Annotated[str, Option(help="Begin here: seconds, or [HH:]MM:SS.")] = "0",
    duration: Annotated[str | None, Option(help="Stop after this long.")] = None,
    scale: ScaleOption = "1",
    strength: StrengthOption = "1",
    device: DeviceOption = Device.auto,
    gpu: GpuOption = 0,
    threads: ThreadsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Score models on blurry and sharp pairs, or on a video that has no ground truth."""
    *paths, place = files
    frame_options = parse_frame_options(scale, strength)
    # Checkpoints are opened first, so that a wrong name costs no wait.
    given = {str(path): _model_at(path, match_every_stack) for path in paths}
    shipped = {f"--stacks {count}": chosen_model(None, count) for count in stacks or ()}
    models: Mapping[str, ScoredCheckpoint | Path | None] = {**given, **shipped} or {"shipped": None}
    footage = _footage_at(place, parse_excerpt(start, duration))

    @contextmanager
    def engine_for(
        model: "ScoredCheckpoint | Path | None", height: int, width: int
    ) -> Iterator[Engine]:
        size = frame_options.small_side(height), frame_options.small_side(width)
        with (
            nullcontext(model) if isinstance(model, Path | None) else model.exported() as file,
            open_engine(file, device, gpu, threads, native=True, size=size) as engine,
        ):
            yield engine

    def report(model: "ScoredCheckpoint | Path | None") -> dict[str, Any]:
        if isinstance(footage, ScoredVideo):
            with engine_for(model, *footage.size) as engine:
                session = engine.session(scale=frame_options.scale, strength=frame_options.strength)
                return video_report(session, footage)
        suits_pytorch = frame_options == FrameOptions() and device != Device.webgpu
        if suits_pytorch and not isinstance(model, Path | None):
            with model.in_pytorch(device, gpu, threads) as restore:
                return pairs_report(restore, footage)
        with engine_for(model, *read_image(footage[0].sharp[0]).shape[:2]) as engine:
            return pairs_report(partial(restore_in_engine, engine, frame_options), footage)

    with opencv_threads(threads):
        reports = {name: report(model) for name, model in models.items()}
    if as_json:
        is_comparison = len(paths) + len(shipped) > 1
        print(json.dumps({"models": reports} if is_comparison else next(iter(reports.values()))))
        return
    lines = video_lines if isinstance(footage, ScoredVideo) else pairs_lines
    print("\n".join(lines({printable(name): report for name, report in reports.items()})))


def _model_at(path: Path, match_every_stack: bool) -> "ScoredCheckpoint | Path":
    """A checkpoint's network, or the path of an exported model."""
    if is_plan(path) or path.suffix.lower() == ".onnx":
        return path
    try:
        from .scored_checkpoint import ScoredCheckpoint
    except ModuleNotFoundError as error:
        raise MtuError(
            f"Scoring the checkpoint '{path}' needs {error.name}. Install mtu-deblur with its "
            "[export] extra, or give an ONNX file or --stacks."
        ) from None
    return ScoredCheckpoint(path, match_every_stack)


def _footage_at(place: Path, excerpt: Excerpt) -> ScoredVideo | list[PairedClip]:
    if not (place.is_file() or place.is_dir()):
        raise MtuError(f"'{place}' is not a folder or a file. Give pairs, or a video.")
    if place.is_dir() and not is_plain_clip(place):
        if excerpt != Excerpt():
            raise MtuError("Pairs have no times. Leave out --start and --duration.")
        return checked_pairs(place)
    video = ScoredVideo(place, excerpt)
    if len(video.sharpnesses) > _LONG_VIDEO:
        notice(
            f"Each model runs on all {len(video.sharpnesses)} frames. To score a part, give "
            "--start and --duration."
        )
    return video
