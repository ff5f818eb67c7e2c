"""Footage for long jobs, ways to stop them, and the test of a joined result."""

import os
import re
import signal

import av
import numpy as np

from mtu_video._jobs.segments import SegmentWriter

from .media import write_frames
from .models import panning, psnr

FRAMES = 100


def footage(name, count=FRAMES):
    """With sound, reordered frames and an uneven rate, wherever the container holds them."""
    uneven = ("-vf", r"settb=1/1000,setpts=N*30+mod(N\,3)*7", "-enc_time_base:v", "1/1000")
    options = ("-pix_fmt", "yuv420p", "-c:v", "libx264", "-g", 7, "-vsync", "passthrough")
    if not name.endswith(".h264"):
        options = ("-f", "lavfi", "-i", f"sine=d={count * 0.03}", *options)
    frames = panning(count, 32, 48, speed=2)
    return write_frames(name, frames, *options, *uneven * (not name.endswith((".avi", ".h264"))))


def stop_at(patches, count):
    """Ctrl-C, as that frame is written."""
    real, calls = SegmentWriter.write, iter(range(1, 10**6))

    def write(*arguments):
        if next(calls) == count:
            os.kill(os.getpid(), signal.SIGINT)
        real(*arguments)

    patches.setattr(SegmentWriter, "write", write)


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
                others.append((packet.stream_index, packet.pts, bytes(packet) * bool(packet.size)))
    assert frames
    return frames, others
