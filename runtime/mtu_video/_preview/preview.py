"""Making a preview: timing the settings, scanning the video, and restoring its moments."""

import dataclasses
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from rich.progress import Progress

from mtu_runtime import Engine, FrameError
from mtu_runtime.internal.commands import Device
from mtu_runtime.internal.messages import notice, printable
from mtu_weights import DEFAULT_STACKS

from .._jobs.options import JobOptions
from .._jobs.restorer import EngineChoice
from .._pixels.colour import to_rgb
from .._read.source import Source
from .._write.destination import Destination, default_output
from .display import Display
from .estimate import Pace, time_model, time_reading_and_writing
from .moment import LOOP_AFTER, LOOP_BEFORE, STEPS, Box, Moment, best_view, with_margin
from .page import Pictures, page_of
from .scanning import SAMPLES, Sample, Scan, frame_count, scan
from .settings import Setting, settings_for
from .shells import quoted, users_shell

_RESTORING_SECONDS = 45
# Each is a number of blurred moments and the size that they are shown at, the dearest first.
_EXTENTS = (
    (4, 640, 400),
    (3, 640, 400),
    (3, 576, 360),
    (3, 512, 320),
    (3, 448, 280),
    (3, 384, 240),
    (2, 384, 240),
)
_WORTH_SKIPPING = 0.2  # as a share of the frames
_SELDOM = 0.1  # A video has little blur if it shows in a smaller share of the samples.


@dataclass(frozen=True)
class Request:
    """What the user asked for. The options' scale is settled."""

    options: JobOptions
    choice: EngineChoice
    command: list[str]  # the run's, without the options that the page sets

    @property
    def is_shipped(self) -> bool:
        """If the user named a model, no other is tried."""
        return self.choice.model is None


@dataclass(frozen=True)
class Preview:
    page: bytes
    facts: dict[str, Any]  # All that the page shows but its pictures.


@dataclass(frozen=True)
class Trial:
    setting: Setting
    engine: Engine
    pace: Pace

    def timed_again(self, source: Source) -> Self:
        """A shared machine's speed drifts by a third, so two timings apart beat one long one."""
        again = time_model(self.engine, self.setting.scale, to_rgb(source.first))
        pace = dataclasses.replace(self.pace, model=(self.pace.model + again) / 2)
        return dataclasses.replace(self, pace=pace)


def make_preview(source: Source, request: Request, bars: Progress) -> Preview:
    display, count = Display(source), frame_count(source)
    with ExitStack() as engines:
        trials = timed_trials(source, request, engines, bars)
        task = bars.add_task("Looking for blur", total=min(count, SAMPLES))
        found = scan(source, count, lambda: bars.advance(task))
        bars.update(task, total=len(found.samples), completed=len(found.samples))
        loop_ticks = round((LOOP_BEFORE + 1 + LOOP_AFTER) / source.rate / source.time_base)
        most, size = _affordable_extent(source, display, trials)
        blurred, sharp = found.moments(most, loop_ticks)
        samples = sorted([*blurred, *([sharp] if sharp else [])], key=lambda sample: sample.tick)
        task = bars.add_task("Restoring moments", total=len(samples) * len(trials))
        moments, pictures, loop_facts = [], [], []
        for sample in samples:
            worth = sample.blur.worth(is_blurred=sample is not sharp)
            view = best_view(worth, source.first, *size)
            moment = Moment(source, sample.tick, view, scene_cuts=request.options.scene_cuts)
            loops = [list(map(display.shown, moment.before()))]
            for trial in trials:
                loops.append(list(map(display.shown, moment.after(trial.engine, trial.setting))))
                bars.advance(task)
            pictures.append(Pictures(display.overview(moment.frame, view), loops, moment.index))
            moments.append(
                _sample_facts(source, dataclasses.replace(sample, tick=moment.frame.pts or 0))
                | {
                    "kind": "sharp" if sample is sharp else "blurred",
                    "crop": view._asdict(),
                }
            )
            loop_facts.append({"place": moment.index, "is_still": moment.skipped})
        trials = [t.timed_again(source) for t in bars.track(trials, description="Timing it again")]
    facts = _video_facts(source, display, count) | {
        "engine": trials[0].engine.info.description,
        "blurred_share": round(found.blurred_share, 3),
        "little_blur": found.blurred_share < _SELDOM,
        "still_share": round(found.still_share, 3),
        "suggestions": _suggestions(source, found, request),
        "warnings": _warnings(source, found),
        "moments": moments,
        "shell": users_shell(),
        "settings": [_setting_facts(trial, request, found, count) for trial in trials],
    }
    for_page = {
        "name": printable(Path(source.name).name or source.name),
        "samples": [_sample_facts(source, sample) for sample in found.samples],
        "loops": loop_facts,
        "visible_blur": found.little_blur,
        "strength": request.options.strength,
        "skips_still": request.options.skip_still,
        "is_shipped": request.is_shipped,
        "is_hdr": display.is_hdr,
        "commands": [_command(trial.setting, request, []) for trial in trials],
    }
    task = bars.add_task("Making the page", total=1)
    page = page_of(facts | for_page | {"input": None}, pictures)
    bars.advance(task)
    return Preview(page, facts)


def timed_trials(
    source: Source, request: Request, engines: ExitStack, bars: Progress
) -> list[Trial]:
    options, choice, first = request.options, request.choice, source.first
    suffix = Destination(default_output(source, options.quality), source, []).suffix
    output = options.open_output(source, suffix, choice.gpu)
    own = engines.enter_context(choice.open(source, options).engine)
    given = Setting(own.info.stacks, options.frame_options.scale)
    settings = settings_for(given, first.width, first.height, is_shipped=request.is_shipped)
    task = bars.add_task("Timing this machine", total=len(settings) + 1)
    # Videos often open on black or on a title, which would be too easy to encode.
    third = (2 * (first.pts or 0) + source.last_tick()) // 3 if source.can_skip else None
    frames = source.frames(third if frame_count(source) > SAMPLES else None)
    reading, writing = time_reading_and_writing(frames, output)
    bars.advance(task)
    opened, trials = {given.stacks: own}, []
    for setting in settings:
        try:
            if setting.stacks not in opened:
                other = dataclasses.replace(choice, stacks=setting.stacks)
                loaded = other.open(source, dataclasses.replace(options, scale=setting.scale))
                opened[setting.stacks] = engines.enter_context(loaded.engine)
            engine = opened[setting.stacks]
            model = time_model(engine, setting.scale, to_rgb(first))
            pace = Pace(reading, model, writing, shares_cpu=engine.info.device == Device.cpu)
            trials.append(Trial(setting, engine, pace))
        except FrameError as error:  # The size may not suit a plan, or the memory.
            if setting == given:
                raise
            notice(f"{setting.stacks} stacks at scale {setting.scale_text} are left out. {error}")
        bars.advance(task)
    return trials


def _affordable_extent(
    source: Source, display: Display, trials: list[Trial]
) -> tuple[int, tuple[int, int]]:
    """How many blurred moments this machine has time for, and the stored size of their views."""
    whole = Box(0, 0, source.first.width, source.first.height)
    for count, *shown in _EXTENTS:
        width, height = display.stored_size(*shown)
        view = Box((whole.width - width) // 2, (whole.height - height) // 2, width, height)
        step = 0.0
        for trial in trials:
            box = with_margin(view, whole, trial.setting)
            step += trial.pace.model * box.width * box.height / (whole.width * whole.height)
        if (count + 1) * STEPS * step <= _RESTORING_SECONDS:
            break
    return count, (width, height)


def _video_facts(source: Source, display: Display, count: int) -> dict[str, Any]:
    return {
        "input": source.name,
        "width": display.size[0],
        "height": display.size[1],
        "frames": count,
        "rate": float(source.rate),
        "start": float(source.excerpt.start),
        "duration": round(_time(source, source.last_tick()) - float(source.excerpt.start), 3),
    }


def _time(source: Source, tick: int) -> float:
    """In seconds from the input's beginning."""
    return float((tick - (source.first.pts or 0)) * source.time_base + source.excerpt.start)


def _sample_facts(source: Source, sample: Sample) -> dict[str, Any]:
    return {"time": round(_time(source, sample.tick), 3), "blur": round(sample.blur.length, 1)}


def _setting_facts(trial: Trial, request: Request, found: Scan, count: int) -> dict[str, Any]:
    strength = request.options.strength
    extra = ["--strength", f"{strength:g}"] if strength != 1 else []
    extra += ["--skip-still"] if request.options.skip_still else []
    skipping = round(trial.pace.seconds(count, found.still_share), 2)
    return {
        "stacks": trial.setting.stacks,
        "scale": trial.setting.scale,
        "seconds": skipping if request.options.skip_still else round(trial.pace.seconds(count), 2),
        "seconds_with_skip_still": skipping,
        "command": _command(trial.setting, request, extra),
    }


def _command(setting: Setting, request: Request, extra: Sequence[str]) -> str:
    words = list(request.command)
    if request.is_shipped and setting.stacks != DEFAULT_STACKS:
        words += ["--stacks", str(setting.stacks)]
    if setting.scale != 1:
        words += ["--scale", setting.scale_text]
    return quoted([*words, *extra], users_shell())


def _suggestions(source: Source, found: Scan, request: Request) -> list[str]:
    is_interlaced = source.first.interlaced_frame or found.is_combed
    helps = {
        "--skip-still": found.still_share >= _WORTH_SKIPPING and not request.options.skip_still,
        "--deinterlace": is_interlaced and not source.is_deinterlaced,
    }
    return [option for option, does in helps.items() if does]


def _warnings(source: Source, found: Scan) -> list[str]:
    warnings = list(map(printable, source.warnings))
    if found.is_partial:
        seconds = _time(source, found.samples[-1].tick) - float(source.excerpt.start)
        warnings.append(
            f"A raw stream cannot be sought in, so only its first {seconds:.0f} s were searched "
            "for blur. Put it in an .mkv or .mp4 file to search it all."
        )
    return warnings
