"""A run that is stopped, in any way and at any point, goes on where it left off."""

import errno
import json
import os
import random
import signal
import subprocess
import sys
from pathlib import Path

import av
import numpy as np
import pytest

from mtu_video._jobs import segments
from mtu_video._jobs.pipeline import BEGINNING, Span
from mtu_video._jobs.progress import ProgressFolder
from mtu_video._jobs.segments import SegmentWriter, gaps_between, segments_in
from mtu_video._read.clock import Excerpt
from mtu_video._read.opening import open_source
from mtu_video._write.destination import open_output
from mtu_video._write.encoders import Quality
from mtu_video._write.video_output import VideoOutput
from support.jobs import FRAMES, assert_alike, footage, interrupted, resumed_from, stop_at
from support.media import TONE, frame_times, make_video, probe, samples

PROGRESS = Path("out.mp4.mtu-progress")
# This signals itself at the given call of a function. SIGKILL stands for a power cut there.
KILLED = """
import importlib, os, signal, sys
module, owner, name, count, number = sys.argv[1:6]
del sys.argv[1:6]
owner = getattr(importlib.import_module("mtu_video." + module), owner)
real, calls = getattr(owner, name), iter(range(1, 10**6))
def counted(*arguments, **options):
    if next(calls) == int(count):
        os.kill(os.getpid(), int(number))
    return real(*arguments, **options)
setattr(owner, name, counted)
from mtu_video._scripts import run
run()
"""
WRITE = ("_jobs.segments", "SegmentWriter", "write")


@pytest.fixture
def restore(command):
    """Runs the shipped model, whose state has to be warmed after a stop."""
    return lambda *arguments, **options: command("run", "--threads", 1, *arguments, **options)


def signalled(point, count, number, *arguments, **options):
    line = [sys.executable, "-c", KILLED, *point, count, int(number), "--threads", 1, *arguments]
    options = {"stderr": subprocess.PIPE} | options
    return subprocess.run(list(map(str, line)), text=True, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "output"), [("in.mp4", "out.mp4"), ("in.ts", "out.mkv")])
def test_kills_at_seeded_points_leave_no_trace(restore, name, output):
    arguments = (footage(name), "--lossless", "--preset", "veryfast", "-o")
    restore(*arguments, f"whole{output[3:]}")
    chance = random.Random(name)
    points = [
        (WRITE, chance.randrange(30, 45)),
        (WRITE, chance.randrange(30, 45)),
        (("_write.muxing", "Muxer", "write_video"), chance.randrange(20, FRAMES)),
        (("_jobs.progress", "ProgressFolder", "note_delivery"), 1),
        (("_jobs.progress", "ProgressFolder", "close"), 1),
    ]
    done = [resumed_from(signalled(*point, 9, *arguments, output).stderr) for point in points]
    assert 0 == done[0] < done[1] < done[2] < done[3] == FRAMES
    assert f"Wrote {FRAMES} frames" in restore(*arguments, output).err
    assert_alike(output, f"whole{output[3:]}")
    assert sorted(os.listdir()) == [name, output, f"whole{output[3:]}"]


@pytest.mark.parametrize(
    ("name", "output", "options"),
    [
        ("in.mkv", "out.mp4", "--codec libx265 --lossless"),
        ("in.mkv", "out.webm", "--lossless"),
        ("in.avi", "out.mkv", "--lossless --codec ffv1"),
        ("in.h264", "out.ts", "--lossless --fps 10"),
        ("in.mp4", "out.mov", "--lossless --start 0.3 --duration 2.6 --compare"),
        ("in.mp4", "out/", ""),
    ],
)
def test_interrupted_runs_give_the_unbroken_result(restore, monkeypatch, name, output, options):
    arguments = (footage(name), *options.split(), "-o")
    restore(*arguments, f"whole{output[3:]}")
    with monkeypatch.context() as patches:
        stop_at(patches, 66)
        assert restore(*arguments, output, ok=False).status == 130
    assert Path(f"out.partial{output[3:]}").exists()
    assert 66 <= resumed_from(restore(*arguments, output).err) < 76
    pattern = "%06d.png" if output.endswith("/") else ""
    assert_alike(output + pattern, f"whole{output[3:]}{pattern}")
    assert len(os.listdir()) == 3


def test_a_killed_run_loses_at_most_48_frames_and_its_join_plays(unchanged, identity_onnx):
    arguments = (make_video("in.mp4", rate=25, seconds=4, inputs=TONE), "-o", "out.mp4")
    signalled(WRITE, 80, 9, identity_onnx, *arguments)
    assert 80 + 5 - 48 <= resumed_from(unchanged(*arguments).err) < 80  # Five more were queued.
    assert frame_times("out.mp4") == frame_times("in.mp4")
    difference = (
        np.frombuffer(samples("out.mp4"), "B") - np.frombuffer(samples("in.mp4"), "B") * 1.0
    )
    assert np.abs(difference).reshape(100, -1).mean(axis=1).max() < 1


def test_an_encoder_that_holds_too_much_work_is_drained(unchanged, monkeypatch):
    def keyframes(output):
        unchanged("in.mp4", "-o", output)
        with av.open(output) as video:
            return sum(packet.is_keyframe for packet in video.demux())

    make_video("in.mp4", rate=25, seconds=4)
    monkeypatch.setattr(segments, "_LONGEST_HELD_SECONDS", 0)  # As if each frame took a minute.
    assert keyframes("usual.mp4") == 1
    monkeypatch.setattr(segments, "_MOST_HELD", 20)
    assert keyframes("drained.mp4") > 1 and frame_times("drained.mp4") == frame_times("in.mp4")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_signals_leave_a_partial_file_even_with_the_terminal_gone(command, identity_onnx, number):
    terminal, line = os.openpty()
    os.close(terminal)
    arguments = (identity_onnx, make_video("in.mp4", seconds=5, inputs=TONE), "-o", "out.mp4")
    # The tests themselves may be under nohup.
    heed = lambda: signal.signal(number, signal.SIG_DFL)  # noqa: E731
    assert signalled(WRITE, 20, number, *arguments, stderr=line, preexec_fn=heed).returncode == 130
    os.close(line)
    assert 20 <= len(frame_times("out.partial.mp4")) < 40 and PROGRESS.is_dir()
    assert float(probe("out.partial.mp4")["format"]["duration"]) < 3.5


def test_nohup_runs_on(command, identity_onnx):
    arguments = (identity_onnx, make_video("in.mp4", seconds=3))
    ignore = lambda: signal.signal(signal.SIGHUP, signal.SIG_IGN)  # noqa: E731
    assert signalled(WRITE, 5, signal.SIGHUP, *arguments, preexec_fn=ignore).returncode == 0


@pytest.fixture
def stopped(unchanged):
    return interrupted(
        unchanged, 20, make_video("in.mp4", seconds=4), "-o", "out.mp4", "--lossless"
    )


@pytest.mark.parametrize("damage", ["cut short", "zeroed", "changed"])
def test_what_a_power_cut_spoilt_is_done_again(unchanged, stopped, damage):
    (path,) = PROGRESS.glob("work-*/*.segment")
    content = bytearray(path.read_bytes())
    at = 3 * len(content) // 4
    if damage == "changed":  # This lies inside a closed file, so only the join finds it.
        content[60] ^= 1
        path.write_bytes(content)
        unchanged(*stopped, ok=False).assert_refused("damaged", "again")
    else:
        path.write_bytes(content[:at] + bytes(len(content) - at if damage == "zeroed" else 0))
    assert 0 < resumed_from(unchanged(*stopped).err) < 30
    assert samples("out.mp4") == samples("in.mp4")


@pytest.mark.parametrize("step", ["_append", "join"])
def test_a_full_disk_loses_nothing(unchanged, monkeypatch, step):
    arguments = (make_video("in.mp4", seconds=4), "-o", "out.mkv", "--codec", "ffv1")
    owner, count = (SegmentWriter, 30) if step == "_append" else (VideoOutput, 0)
    real, calls = getattr(owner, step), iter(range(10**6))

    def filling(*given):
        if next(calls) >= count:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(*given)

    with monkeypatch.context() as patches:
        patches.setattr(owner, step, filling)
        unchanged(*arguments, ok=False).assert_refused("Free some space", "same command")
    assert resumed_from(unchanged(*arguments).err) == (count or 48)
    assert samples("out.mkv") == samples("in.mp4")


def test_two_jobs_are_never_mixed(unchanged, command, stopped, small_onnx):
    unchanged(*stopped, "--compare", ok=False).assert_refused("--compare has changed", "--restart")
    command("run", small_onnx, *stopped, ok=False).assert_refused("the model has changed")
    unchanged(*stopped, "--codec", "nothing", "--restart", ok=False)
    before = Path("in.mp4").stat()
    os.utime("in.mp4")
    unchanged(*stopped, ok=False).assert_refused("the input has changed")
    os.utime("in.mp4", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert resumed_from(unchanged(*stopped, "--overwrite").err) >= 20


def test_every_option_that_decides_the_frames_is_part_of_the_job(unchanged):
    arguments = interrupted(unchanged, 5, make_video("in.mp4", seconds=4), "-o", "out.mp4")
    for option in (
        *("--scale 0.5", "--strength 0.5", "--codec mpeg4", "--start 1", "--duration 3"),
        *("--crf 30", "--preset fast", "--lossless", "--pix-fmt yuv444p", "--fps 10"),
        *("--deinterlace", "--bitrate 1M", "--encoder-option g=5"),
    ):
        refusal = unchanged(*arguments, *option.split(), ok=False)
        refusal.assert_refused(f"{option.split()[0]} has changed")
    assert resumed_from(unchanged(*arguments, "--keep-date", "--device", "cpu").err) >= 5


def test_frames_reach_the_disk_before_the_record_that_vouches_for_them(unchanged, monkeypatch):
    flushed, real = [], os.fsync

    def fsync(descriptor):
        status = os.fstat(descriptor)
        flushed.append((status.st_ino, status.st_size))
        real(descriptor)

    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(segments, "_SYNC_SECONDS", -1)
    arguments = (make_video("in.mp4", seconds=4), "-o", "out.mkv", "--codec", "ffv1")
    interrupted(unchanged, 20, *arguments)
    (segment,) = (path.stat() for path in Path().glob("*progress/work-*/*.segment"))
    sizes = [size for inode, size in flushed if inode == segment.st_ino]
    assert sizes[-2:] == [segment.st_size - segments._HEAD.size, segment.st_size]
    assert len(set(sizes)) > 10
    flushed.clear()
    unchanged(*arguments)
    output = Path("out.mkv").stat()
    after = flushed[flushed.index((output.st_ino, output.st_size)) :]
    assert Path().stat().st_ino in [inode for inode, _ in after]


@pytest.mark.parametrize("options", [("--restart",), ("--overwrite", "--no-scene-cuts")])
def test_progress_is_discarded_only_when_asked(unchanged, stopped, options):
    err = unchanged(*stopped, *options).err
    assert not resumed_from(err) and ("afresh" in err) == ("--overwrite" in options)
    assert samples("out.mp4") == samples("in.mp4") and not PROGRESS.exists()


@pytest.mark.parametrize(("text", "words"), [('{"format": 2}', "later release"), ("[", "damaged")])
def test_progress_of_another_format_is_refused(unchanged, stopped, text, words):
    assert json.loads((PROGRESS / "job.json").read_text())["format"] == 1
    (PROGRESS / "job.json").write_text(text)
    unchanged(*stopped, ok=False).assert_refused(words, "--restart")


def test_a_partial_file_that_someone_changed_is_left_alone(unchanged, stopped):
    Path("out.partial.mp4").write_text("precious")
    unchanged(*stopped)
    assert Path("out.partial.mp4").read_text() == "precious"


def test_a_second_run_on_one_output_is_refused_and_harms_nothing(unchanged, stopped):
    first = ProgressFolder(PROGRESS)
    unchanged(*stopped, "--restart", "--overwrite", ok=False).assert_refused("Another run")
    first.close(keep=True)
    assert resumed_from(unchanged(*stopped).err) >= 20


def test_segments_of_a_worker_and_of_its_stand_in_do_not_overlap(command):
    source = open_source(make_video("in.mp4", seconds=4), Excerpt())
    output = open_output(source, ".mp4", Quality(preset="veryfast"), compare=False)
    times = [frame.pts for frame in source.frames()]
    for start, count in ((BEGINNING, 30), (times[17], 10), (times[17], 20)):
        writer = SegmentWriter(output, Path(), start, 1)
        for frame in [frame for frame in source.frames() if frame.pts >= start][:count]:
            writer.write(None, frame)
        writer.close(None)
    found = segments_in(Path(), Span())
    gaps = gaps_between(found, Span())
    missing = [time for time in times if any(gap.start <= time < gap.end for gap in gaps)]
    assert sorted([time for segment in found for time in segment.times] + missing) == times
    assert len(missing) < 48 - 37 + 4
