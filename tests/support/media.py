"""Making and reading test media with ffmpeg's own programs, which share no code with mtu-run."""

import json
import struct
from pathlib import Path

import av
import numpy as np

from .tools import execute, need_program

SUBTITLES = "1\n00:00:00,200 --> 00:00:00,600\nHéllo\n\n2\n00:00:00,700 --> 00:00:00,900\nBye\n"
TONE = ("-f", "lavfi", "-i", "sine=440:d=1:r=48000")


def ffmpeg(*arguments, **options):
    return execute(need_program("ffmpeg"), "-v", "error", "-y", *arguments, **options)


def make_video(path, *arguments, size="64x48", rate=12, seconds=1, inputs=()):
    source = f"testsrc=s={size}:r={rate}:d={seconds}"
    if "-pix_fmt" not in arguments:
        arguments = ("-pix_fmt", "yuv420p", *arguments)
    ffmpeg("-f", "lavfi", "-i", source, *inputs, *arguments, f"file:{path}")
    return path


def write_frames(path, frames, *arguments):
    height, width = frames[0].shape[:2]
    raw = ("-f", "rawvideo", "-pix_fmt", "rgb24", "-s", f"{width}x{height}", "-i", "-")
    ffmpeg(*raw, *arguments, f"file:{path}", input=np.array(frames).tobytes())
    return path


def probe(path, *arguments):
    shown = arguments or ("-show_streams", "-show_format", "-show_chapters")
    return json.loads(
        execute(need_program("ffprobe"), "-v", "error", "-of", "json", *shown, f"file:{path}")
    )


def video_stream(path):
    return next(s for s in probe(path)["streams"] if s["codec_type"] == "video")


def samples(path, pixel_format=None):
    """Every frame's bytes as a player shows them, in the file's own format unless one is named."""
    form = ("-pix_fmt", pixel_format) if pixel_format else ()
    return ffmpeg(
        "-i", f"file:{path}", "-map", "0:v:0", "-vsync", "passthrough", *form, "-f", "rawvideo", "-"
    )


def rgb(path):
    return np.frombuffer(samples(path, "rgb24"), np.uint8)


def frame_times(path):
    frames = probe(path, "-select_streams", "v:0", "-show_frames")["frames"]
    return [
        float(frame["best_effort_timestamp_time"])
        for frame in frames
        if "best_effort_timestamp_time" in frame
    ]


def kinds(path):
    return [(stream["codec_type"], stream.get("codec_name")) for stream in probe(path)["streams"]]


def packets(path, kind):
    with av.open(f"file:{path}") as file:
        return [(float(p.pts * p.time_base), bytes(p)) for p in file.demux(**{kind: 0}) if p.size]


def patch(path, old, new):
    content = Path(path).read_bytes()
    assert old in content and len(old) == len(new)
    Path(path).write_bytes(content.replace(old, new))
    return path


def box(kind, *parts):
    body = b"".join(parts)
    return struct.pack(">I", len(body) + 8) + kind + body


def add_box(path, parents, new):
    """At the end of the last of `parents`, in a file whose `moov` comes last."""
    content = bytearray(Path(path).read_bytes())
    at = content.rindex(b"moov")
    for kind in parents:
        at = content.index(kind, at)
        size = int.from_bytes(content[at - 4 : at])
        content[at - 4 : at] = (size + len(new)).to_bytes(4)
    content[at - 4 + size : at - 4 + size] = new
    Path(path).write_bytes(content)
    return path


def turned(source, path, degrees, mirror=False):
    with av.open(source) as before, av.open(path, "w") as after:
        stream = after.add_stream_from_template(before.streams.video[0])
        stream.set_display_rotation(degrees, hflip=mirror)
        for packet in before.demux(video=0):
            if packet.size:
                packet.stream = stream
                after.mux(packet)
    return path


def joined(path, *parts, seconds=0.4):
    """One MPEG-TS file of recordings whose clock runs on. Each part is the options of one."""
    contents = []
    for index, options in enumerate(parts):
        timing = ("-output_ts_offset", 1 + index * seconds, "-f", "mpegts")
        part = make_video(
            path, "-c:v", "libx264", *options.split(), *timing, rate=25, seconds=seconds
        )
        contents.append(Path(part).read_bytes())
    Path(path).write_bytes(b"".join(contents))
    return path


def of_frames(path, *names):
    """Those properties of each frame of the video."""
    frames = probe(path, "-select_streams", "v:0", "-show_frames")["frames"]
    return [tuple(frame.get(name) for name in names) for frame in frames]
