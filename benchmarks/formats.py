"""mtu-run on every container and codec pair that the installed ffmpeg writes and reads back.

    python benchmarks/formats.py MODEL [ENCODER...]

It takes too long for CI, and is quickest with a small MODEL. Each codec is put in each container,
beside whichever of picture, sound and subtitles the container also takes. It prints each input that
ends in an error, loses frames, loses a stream with no notice, or comes out of step.
"""

import contextlib
import io
import re
import subprocess
import sys
import tempfile
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import av

from mtu_video import _scripts
from mtu_video._read.demuxing import is_cover
from mtu_video._write.video_encoder import wants_global_header

Streams = dict[str, str]  # an encoder for each kind of stream

KINDS = {"V": "video", "A": "audio", "S": "subtitle"}
COMPANIONS = {
    "video": ("mpeg2video", "mpeg4", "flv", "libvpx", "mjpeg", "rv10"),
    "audio": ("aac", "mp2", "pcm_s16le", "libopus", "ac3"),
    "subtitle": ("srt", "mov_text", "webvtt"),
}
HARDWARE = re.compile(r".*_(nvenc|qsv|vaapi|v4l2m2m|omx|amf)")
# These write no single file, or no media.
NOT_FILES = re.compile(
    r"hls|dash|hds|smooth.*|.*segment|tee|fifo.*|rt[sp].*|sap|image2|webm_.*|null|.*(crc|md5|hash)"
)
# Some codecs take only their own sizes and rates.
NEEDS = {
    "h261": "s=176x144",
    "h263": "s=128x96",
    "dvvideo": "s=720x576 pix_fmt=yuv420p",
    "avui": "s=720x576",
    "xface": "s=48x48",
    "dnxhd": "s=256x128 profile=dnxhr_lb pix_fmt=yuv422p",
    "libaom-av1": "cpu-used=8",
    "librav1e": "speed=10",
    **dict.fromkeys(("libmp3lame", "adpcm_swf", "nellymoser"), "ar=44100 ac=1"),
    **dict.fromkeys(
        ("g723_1", "g726", "g726le", "libgsm", "libgsm_ms", "real_144"), "ar=8000 ac=1"
    ),
    **dict.fromkeys(("g722", "libspeex"), "ar=16000 ac=1"),
}
SECONDS, SLACK = 0.24, 0.05
AAC_LEAD_IN = 1024 / 8000  # seconds of silence that its encoder may put first


@dataclass
class Content:
    frames: int = 0
    is_sound: bool = False  # whether it all decoded, at one size
    starts: dict[str, float] = field(default_factory=dict)  # by kind of stream

    @classmethod
    def of(cls, path: Path) -> "Content":
        content, sizes = cls(), set()
        with contextlib.suppress(av.FFmpegError, IndexError, ValueError), av.open(path) as file:
            for packet in file.demux():
                kind, count = packet.stream.type, int(packet.size > 0)
                time = float((packet.pts or 0) * packet.time_base) if count else 0
                if is_cover(packet.stream):
                    continue
                if kind == "video":
                    frames: list[Any] = packet.decode()
                    count, time = len(frames), (frames[0].time or 0) if frames else 0
                    content.frames += count
                    sizes |= {None if f.is_corrupt else (f.width, f.height) for f in frames}
                if count:
                    content.starts.setdefault(kind, time)
            content.is_sound = len(sizes) == 1 and None not in sizes
        return content

    @property
    def lead(self) -> float:
        return self.starts["video"] - self.starts.get("audio", self.starts["video"])


def ffmpeg(*arguments: object) -> str:
    command = ["ffmpeg", "-nostdin", "-v", "error", "-y", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, errors="replace").stdout


def write(wanted: dict[str, Streams], folder: Path) -> dict[str, Path]:
    """By muxer, the files that read back with all their streams. The tee muxer makes it quick."""
    text = folder / "text.srt"
    text.write_text("1\n00:00:00,040 --> 00:00:00,160\nhello\n")
    inputs = ["-f", "lavfi", "-i", f"testsrc=s=64x64:d={SECONDS},format=yuv420p"]
    inputs += ["-f", "lavfi", "-i", f"sine=d={SECONDS}:r=48000,aformat=cl=stereo", "-i", str(text)]
    paths = {muxer: folder / f"{muxer}.{suffix_of(muxer)}" for muxer in wanted}
    for path in paths.values():
        path.unlink(missing_ok=True)
    for separate in (False, True):
        group = {m: streams for m, streams in wanted.items() if has_header(m) == separate}
        encoders = list(dict.fromkeys(item for each in group.values() for item in each.items()))
        options = ["-strict", "-2", *(["-flags", "+global_header"] if separate else [])]
        for index, (kind, name) in enumerate(encoders):
            options += ["-map", str(list(COMPANIONS).index(kind)), f"-c:{index}", name]
            for key, value in (need.split("=") for need in NEEDS.get(name, "").split()):
                options += [f"-{key}:{index}", value]
        outputs = (
            f"[f={muxer}:onfail=ignore:strict=-2:select="
            f"{','.join(str(encoders.index(item)) for item in streams.items())}]{paths[muxer]}"
            for muxer, streams in group.items()
        )
        if group:
            ffmpeg(*inputs, *options, "-f", "tee", "|".join(outputs))
    found = {muxer: Content.of(path) for muxer, path in paths.items()}
    whole = [
        m for m, each in found.items() if each.is_sound and wanted[m].keys() <= set(each.starts)
    ]
    return {muxer: paths[muxer] for muxer in whole}


def has_header(muxer: str) -> bool:
    with contextlib.suppress(ValueError):
        return wants_global_header(muxer)
    return False


def suffix_of(muxer: str) -> str:
    with contextlib.suppress(ValueError):
        known = av.ContainerFormat(muxer, "w").extensions
        return muxer if muxer in known else min(known, default=muxer)
    return muxer


def fault_in(model: str, path: Path) -> str | None:
    sys.argv = ["mtu-run", model, str(path), "--threads", "1", "--overwrite"]
    with contextlib.redirect_stderr(io.StringIO()) as told, contextlib.suppress(SystemExit):
        _scripts.run()
    found = re.search(r"Wrote \d+ frames to '(.*)'", told.getvalue())
    if not found:
        return told.getvalue().splitlines()[-1]
    before, after = Content.of(path), Content.of(Path(found[1]))
    if "damaged" in told.getvalue() or "lacks" in told.getvalue():
        return "is called damaged"
    if after.frames != before.frames:
        return f"{before.frames} frames became {after.frames}"
    for kind in before.starts.keys() - after.starts.keys():
        if not re.search(rf"\({kind}, .* left out", told.getvalue()):
            return f"its {kind} is lost with no notice"
    is_timed = "audio" in after.starts
    lead_in = AAC_LEAD_IN * ("converted to aac" in told.getvalue())
    if is_timed and not -SLACK <= after.lead - before.lead <= SLACK + lead_in:
        return f"the sound moved by {before.lead - after.lead:.3f} s"
    return None


def main(model: str, chosen: list[str], folder: Path) -> int:
    muxers = re.findall(r"^ [D ]E (\w+)", ffmpeg("-muxers"), re.MULTILINE)
    devices = re.findall(r"^ [D ]E (\w+)", ffmpeg("-devices"), re.MULTILINE)
    usual: dict[str, Streams] = {
        m: {} for m in muxers if not NOT_FILES.fullmatch(m) and m not in devices
    }
    for kind, names in COMPANIONS.items():
        for name in names:
            lacking = {m: s for m, s in usual.items() if kind not in s and (s or kind == "video")}
            for muxer in write({m: s | {kind: name} for m, s in lacking.items()}, folder):
                usual[muxer][kind] = name
    counts: Counter[str] = Counter()
    for letter, name in re.findall(r"^ ([VAS])\S{5} (\w\S+)", ffmpeg("-encoders"), re.MULTILINE):
        if HARDWARE.fullmatch(name) or (chosen and name not in chosen):
            continue
        kind = KINDS[letter]
        wanted = {m: s | {kind: name} for m, s in usual.items() if s or kind == "video"}
        # Many muxers write a bare stream, and so the same file.
        distinct = {path.read_bytes(): (m, path) for m, path in write(wanted, folder).items()}
        for muxer, path in distinct.values():
            counts[kind] += 1
            if fault := fault_in(model, path):
                counts["faults"] += 1
                print(f"{muxer} with {', '.join(wanted[muxer].values())}: {fault}", flush=True)
    print(dict(counts))
    return int(counts["faults"] > 0)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(sys.argv[1], sys.argv[2:], Path(scratch)))
