"""What mtu-run --preview costs on a video, or how its estimates compare with real runs."""

import argparse
import json
import os
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from rich.progress import Progress

from mtu_runtime.internal.commands import Device
from mtu_video._jobs.options import JobOptions
from mtu_video._jobs.restorer import EngineChoice
from mtu_video._preview.preview import Request, timed_trials
from mtu_video._read.source import Excerpt
from mtu_video._write.encoders import Quality


def mtu_run(*arguments: object) -> Any:
    command = ["mtu-run", *map(str, arguments), "--json", "--overwrite"]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def cost(video: Path, folder: Path) -> None:
    began, page = time.perf_counter(), folder / "page.html"
    mtu_run(video, "--preview", "-o", page)
    cpu = os.times().children_user + os.times().children_system
    megabytes = page.stat().st_size / 1e6
    print(f"{time.perf_counter() - began:.0f} s, {cpu:.0f} CPU-s, {megabytes:.1f} MB")


def estimates(video: Path, folder: Path, seconds: float) -> None:
    """Each real run takes as much of the video as is estimated to need that many seconds."""
    options = JobOptions(
        excerpt=Excerpt(),
        rate=None,
        deinterlace=False,
        quality=Quality(),
        compare=False,
        scene_cuts=True,
        scale=1.0,
        strength=1.0,
        skip_still=False,
        overwrite=False,
        restart=False,
        keep_date=False,
        work_folder=None,
    )
    request = Request(options, EngineChoice(None, Device.auto, 0, None, True), [])
    with options.open_source(str(video)) as source, ExitStack() as engines:
        trials = timed_trials(source, request, engines, Progress(disable=True))
        trials = [trial.timed_again(source) for trial in trials]
    for trial in trials:
        stacks, scale = trial.setting.stacks, trial.setting.scale
        duration = f"{seconds / trial.pace.seconds(1) / source.rate:.3f}"
        setting = ("--stacks", stacks, "--scale", scale, "--duration", duration)
        real = mtu_run(video, "-o", folder / f"out{video.suffix}", *setting)
        ratio = trial.pace.seconds(real["frames"]) / real["seconds"]
        print(f"{stacks} stacks, scale {scale}, {real['frames']} frames: {ratio:.2f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("video", type=Path)
    parser.add_argument("--runs", type=float, metavar="SECONDS", help="the length of each real run")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        if arguments.runs:
            estimates(arguments.video, Path(name), arguments.runs)
        else:
            cost(arguments.video, Path(name))
