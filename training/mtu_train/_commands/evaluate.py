"""mtu-eval."""

import json
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import torch
from typer import Argument, Option

from mtu_export.internal import export_step, load_model
from mtu_runtime import MtuError
from mtu_runtime.internal.commands import (
    Device,
    DeviceOption,
    GpuOption,
    JsonOption,
    ScaleOption,
    StrengthOption,
    ThreadsOption,
    open_engine,
    parse_frame_options,
)
from mtu_runtime.internal.sessions import FrameOptions, is_plan

from .._material.pairs import read_image
from .._scoring.on_pairs import checked_pairs, pairs_lines, pairs_report
from .._scoring.on_video import video_lines, video_report, video_size
from .devices import torch_device


def evaluate(
    files: Annotated[
        list[Path],
        Argument(
            metavar="[MODEL] FOOTAGE",
            help="A checkpoint, ONNX file or plan, and a folder of pairs or a video.",
        ),
    ],
    match_every_stack: Annotated[
        bool, Option("--match-every-stack", help="The checkpoint matches in each stack.")
    ] = False,
    scale: ScaleOption = "1",
    strength: StrengthOption = "1",
    device: DeviceOption = Device.auto,
    gpu: GpuOption = 0,
    threads: ThreadsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Score a model on blurry and sharp pairs, or on a video against its own sharper frames."""
    if len(files) > 2:
        raise MtuError(f"Got {len(files)} names, not [MODEL] FOOTAGE. Put the clips in one folder.")
    path, footage = files[0] if len(files) == 2 else None, files[-1]
    if not (footage.is_file() or footage.is_dir()):
        raise MtuError(f"'{footage}' is not a folder or a file. Give pairs, or a video.")
    frame_options = parse_frame_options(scale, strength)
    clips = checked_pairs(footage) if footage.is_dir() else None
    if threads:
        torch.set_num_threads(threads)
    if clips and path and _is_checkpoint(path) and frame_options == FrameOptions():
        network = load_model(path, match_every_stack=match_every_stack)
        report = pairs_report(network.to(torch_device(device, gpu)), clips, frame_options)
    else:
        height, width = read_image(clips[0].sharp[0]).shape[:2] if clips else video_size(footage)
        size = frame_options.small_side(height), frame_options.small_side(width)
        with (
            _exported(path, match_every_stack) as model,
            open_engine(model, device, gpu, threads, native=True, size=size) as engine,
        ):
            if clips:
                report = pairs_report(engine, clips, frame_options)
            else:
                session = engine.session(scale=frame_options.scale, strength=frame_options.strength)
                report = video_report(session, footage)
    lines = pairs_lines if clips else video_lines
    print(json.dumps(report) if as_json else "\n".join(lines(report)))


def _is_checkpoint(path: Path) -> bool:
    return not (is_plan(path) or path.suffix.lower() == ".onnx")


@contextmanager
def _exported(path: Path | None, match_every_stack: bool) -> Iterator[Path | None]:
    if not (path and _is_checkpoint(path)):
        yield path
        return
    graph = export_step(load_model(path, match_every_stack=match_every_stack), fp16=False)
    with tempfile.TemporaryDirectory() as folder:
        exported = Path(folder) / "model.onnx"
        exported.write_bytes(graph.SerializeToString())
        yield exported
