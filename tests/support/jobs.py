"""Footage for long jobs, ways to stop them, and the test of a joined result."""

import json
import os
import re
import signal
from pathlib import Path

import av
import numpy as np
import pytest

from mtu_video._jobs.segments import SegmentWriter

from .media import write_frames
from .models import panning, psnr

FRAMES = 100


def footage(name, count=FRAMES):
    """A video with sound, reordered frames and an uneven rate, where its container holds them."""
    uneven = ("-vf", r"settb=1/1000,setpts=N*30+mod(N\,3)*7", "-enc_time_base:v", "1/1000")
    options = ("-pix_fmt", "yuv420p", "-c:v", "libx264", "-g", 7, "-vsync", "passthrough")
    if not name.endswith(".h264"):
        options = ("-f", "lavfi", "-i", f"sine=d={count * 0.03}", *options)
    if not name.endswith((".avi", ".h264")):
        options += uneven
    return write_frames(name, panning(count, 32, 48, speed=2), *options)


def at_frame(patches, count, event):
    """Call `event` just before that frame is written."""
    real, calls = SegmentWriter.write, iter(range(1, 10**6))

    def write(*arguments):
        if next(calls) == count:
            event()
        real(*arguments)

    patches.setattr(SegmentWriter, "write", write)


def stop_at(patches, count):
    """Press Ctrl-C just before that frame is written."""
    at_frame(patches, count, lambda: os.kill(os.getpid(), signal.SIGINT))


def interrupted(run, count, *arguments):
    with pytest.MonkeyPatch.context() as patches:
        stop_at(patches, count)
        outcome = run(*arguments, ok=False)
    assert outcome.status == 130 and "Run the same command" in outcome.err
    return arguments


def edit_state(folder, job=(), **fields):
    """Change a progress folder's job.json."""
    path = Path(folder, "job.json")
    state = json.loads(path.read_text())
    state["job"].update(job)
    path.write_text(json.dumps(state | fields))


def resumed_from(told):
    found = re.search(r"Resuming: (\d+) frames", told)
    return int(found[1]) if found else 0


def assert_alike(path, unbroken):
    (frames, others), (wanted_frames, wanted_others) = _read(path), _read(unbroken)
    assert list(frames) == list(wanted_frames) and others == wanted_others
    assert min(psnr(frames[time], wanted_frames[time]) for time in frames) >= 55


def _read(path):
    frames, others = {}, []
    with av.open(str(path)) as file:
        for packet in file.demux():
            if packet.stream.type == "video":
                frames |= {frame.time: np.array(frame.to_ndarray()) for frame in packet.decode()}
            else:
                others.append(
                    (packet.stream_index, packet.pts, bytes(packet) if packet.size else b"")
                )
    assert frames
    return frames, others
