"""mtu-bench, which times a session on made-up frames."""

import json
import time
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from .._core.platform import peak_memory
from .._native.clip import DELAY
from .._native.frames import check_size
from .._session.inspection import gpu_memory
from .opening import open_engine
from .options import (
    Device,
    DeviceOption,
    GpuOption,
    JsonOption,
    NativeOption,
    ScaleOption,
    StacksOption,
    StrengthOption,
    ThreadsOption,
    chosen_model,
    parse_frame_options,
    parse_size,
)
from .progress_bars import progress_bar

_CPU_FRAMES, _GPU_FRAMES = (2, 20), (20, 300)  # frames to warm up with, and frames to time


def bench(
    model: Annotated[
        Path | None, Argument(help="An ONNX file or a plan. [default: the shipped model]")
    ] = None,
    stacks: StacksOption = None,
    size: Annotated[str, Option(help="The frames' size, WxH.")] = "1280x720",
    frames: Annotated[
        int | None, Option(min=1, max=10**6, help="Frames to time. [default: 20, or 300 on a GPU]")
    ] = None,
    scale: ScaleOption = "1",
    strength: StrengthOption = "1",
    device: DeviceOption = Device.auto,
    gpu: GpuOption = 0,
    threads: ThreadsOption = None,
    native: NativeOption = True,
    as_json: JsonOption = False,
) -> None:
    """Time Session.push on 8-bit frames in host memory, with all its copies."""
    model = chosen_model(model, stacks)
    width, height = parse_size(size)
    check_size(width, height)
    frame_options = parse_frame_options(scale, strength)
    small = frame_options.small_side(height), frame_options.small_side(width)
    with (
        open_engine(model, device, gpu, threads, native, size=small) as engine,
        engine.session(scale=frame_options.scale, strength=frame_options.strength) as session,
    ):
        info = engine.info
        warm_up, usual = _GPU_FRAMES if info.gpu is not None else _CPU_FRAMES
        frames = frames or usual
        # A panning texture, so that the warp moves something and no frame is a cut.
        blocks = np.random.default_rng(0).integers(
            0, 256, (height // 16 + 1, width // 16 + 9, 3), np.uint8
        )
        texture = blocks.repeat(16, 0).repeat(16, 1)
        seconds = []
        with progress_bar("frames") as progress:
            for index in progress.track(range(DELAY + warm_up + frames), description="Timing"):
                left = 4 * abs(index % 64 - 32)
                frame = texture[:height, left : left + width]
                began = time.perf_counter()
                session.push(frame)
                seconds.append(time.perf_counter() - began)
        timed = np.array(seconds[-frames:])
        gpu_bytes = gpu_memory(engine)
    report = {
        "backend": info.description,
        "stacks": info.stacks,
        "precision": info.precision,
        "computed_in_fp16": info.computes_in_fp16,
        "width": width,
        "height": height,
        "scale": frame_options.scale,
        "strength": frame_options.strength,
        "frames": frames,
        "median_ms": 1000 * float(np.median(timed)),
        "p99_ms": 1000 * float(np.percentile(timed, 99)),
        "fps": 1 / float(timed.mean()),
        "peak_memory_mb": peak_memory() / 1e6,
        "gpu_memory_mb": gpu_bytes and gpu_bytes / 1e6,
    }
    scaled = " at scale {scale:.3g}" if frame_options.scale != 1 else ""
    on_gpu = ", and {gpu_memory_mb:.0f} MB on the GPU" if gpu_bytes else ""
    lines = [
        "{backend}: {stacks} stacks, {precision} file, {width}x{height}"
        + scaled
        + ", {frames} frames",
        "latency      median {median_ms:.1f} ms, 99th percentile {p99_ms:.1f} ms",
        "speed        {fps:.2f} frames/s",
        "peak memory  {peak_memory_mb:.0f} MB" + on_gpu,
    ]
    if info.gpu is not None:
        lines.append("The paper gives 33 ms for two stacks in FP16 at 1280x720 on an RTX 3090.")
    print(json.dumps(report) if as_json else "\n".join(lines).format(**report))
