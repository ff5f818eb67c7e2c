"""Output that plays."""

import os
from contextlib import suppress
from pathlib import Path

import pytest

from mtu_video._command.meter import Meter
from mtu_video._metadata.boxes import Box, _with_offsets_moved, find, packed
from support.media import TONE, box, kinds, make_video, samples, video_stream

DEEP = ("-pix_fmt", "yuv420p10le")


def form(path):
    stream = video_stream(path)
    return stream["codec_name"], stream["pix_fmt"]


@pytest.mark.parametrize("options", [(), ("--crf", 20), ("--preset", "fast")])
@pytest.mark.parametrize(
    ("name", "made", "output", "wanted"),
    [
        ("in.mp4", ("-c:v", "libx265"), "in.deblurred.mp4", ("hevc", "yuv420p")),
        ("in.mp4", (*DEEP, "-c:v", "libx264"), "in.deblurred.mp4", ("hevc", "yuv420p10le")),
        ("in.webm", (*DEEP, "-cpu-used", 8), "in.deblurred.mkv", ("hevc", "yuv420p10le")),
        ("in.mov", ("-c:v", "prores"), "in.deblurred.mov", ("prores", "yuv422p10le")),
        ("in.mkv", ("-c:v", "ffv1"), "in.deblurred.mkv", ("ffv1", "yuv420p")),
    ],
)
def test_crf_and_preset_leave_the_codec_alone(unchanged, name, made, output, wanted, options):
    outcome = unchanged(make_video(name, *made, seconds=0.25), *options)
    assert form(output) == wanted
    assert ("does not apply" in outcome.err) == (bool(options) and wanted[0] != "hevc")


@pytest.mark.skipif(os.geteuid() != 0, reason="only root may take real-time priority")
def test_av1_leaves_no_thread_at_real_time_priority(unchanged, monkeypatch):
    seen = set()

    def note_policies(*_):
        for thread in os.listdir("/proc/self/task"):
            with suppress(ProcessLookupError):
                seen.add(os.sched_getscheduler(int(thread)))

    monkeypatch.setattr(Meter, "advance", note_policies)
    unchanged(make_video("in.mkv"), "--codec", "libsvtav1", "-o", "out.mkv")
    assert seen and os.SCHED_FIFO not in seen


def test_ten_bits_stay_in_a_webm_that_is_asked_for(unchanged):
    unchanged(make_video("in.mp4", *DEEP, size="64x64", seconds=0.25), "-o", "out.webm")
    assert form("out.webm") == ("av1", "yuv420p10le")


@pytest.mark.parametrize(
    ("made", "size", "words"),
    [
        (("-c:v", "mjpeg", "-pix_fmt", "yuvj422p"), "64x48", "4:2:2 H.264"),
        (("-c:v", "png", "-pix_fmt", "rgb24"), "64x48", "4:4:4 H.264"),
        (("-c:v", "ffv1"), "63x47", "needs an even width"),
    ],
)
def test_rare_chroma_names_the_option_that_mends_it(unchanged, made, size, words):
    err = unchanged(make_video("in.avi", *made, size=size, seconds=0.25), "-o", "a.mp4").err
    assert words in err and "--pix-fmt yuv420p " in err
    if size == "64x48":
        assert "--pix-fmt" not in unchanged("in.avi", "-o", "b.mp4", "--pix-fmt", "yuv420p").err
        assert form("b.mp4") == ("h264", "yuv420p")


def test_pix_fmt_chooses_an_encoder_that_plays_and_applies_to_images(unchanged):
    make_video("in.mp4", seconds=0.25)
    unchanged("in.mp4", "-o", "deep.mp4", "--pix-fmt", "yuv420p10")
    unchanged("in.mp4", "-o", "frames/", "--pix-fmt", "gray")
    assert (form("deep.mp4"), form("frames/000001.png")) == (
        ("hevc", "yuv420p10le"),
        ("png", "gray"),
    )


@pytest.mark.parametrize("flags", ["faststart", "0", "frag_keyframe+empty_moov"])
def test_index_stays_where_it_was(unchanged, flags):
    unchanged(make_video("in.mp4", "-movflags", flags, inputs=TONE), "-o", "out.mp4", "--lossless")
    content = Path("out.mp4").read_bytes()
    assert (content.index(b"moov") < content.index(b"mdat")) == (flags != "0")
    assert samples("out.mp4") == samples("in.mp4")


def test_offsets_that_pass_four_gigabytes_get_wider():
    table = box(b"stco", bytes(4), (1).to_bytes(4), (2**32 - 10).to_bytes(4))
    path = (b"trak", b"mdia", b"minf", b"stbl")
    for kind in reversed(path):
        table = packed([Box(kind, table)])
    assert find(_with_offsets_moved(table, 20), *path, b"co64")[8:] == (2**32 + 10).to_bytes(8)


@pytest.mark.parametrize(
    ("name", "mode", "output", "size", "sound"),
    [
        ("in.MTS", 1, "out.MTS", 192, "ac3"),
        ("in.MTS", 0, "out.MTS", 188, "ac3"),
        ("in.ts", 1, "out.ts", 192, "ac3"),
        ("in.MTS", 1, "out.ts", 188, "ac3"),
        ("in.mp4", 0, "out.m2ts", 192, "aac"),
    ],
)
def test_transport_packets_keep_their_size(unchanged, name, mode, output, size, sound):
    muxer = ("-f", "mpegts", "-mpegts_m2ts_mode", mode) if name != "in.mp4" else ()
    unchanged(make_video(name, *muxer, "-c:a", sound, inputs=TONE), "-o", output)
    assert set(Path(output).read_bytes()[size - 188 :: size]) == {0x47}
    assert kinds(output) == [("video", "h264"), ("audio", "ac3")]


def test_an_unforeseen_error_is_one_line_and_keeps_the_frames_done(unchanged, monkeypatch):
    from mtu_video._jobs import pipeline

    def to_rgb(frame, *rest, real=pipeline.to_rgb):
        return real(frame, *rest) if frame.time < 0.5 else [][0]

    monkeypatch.setattr(pipeline, "to_rgb", to_rgb)
    outcome = unchanged(make_video("in.mp4"), "-o", "out.mp4", ok=False)
    outcome.assert_refused("IndexError", "MTU_DEBUG=1", "6 frames", "out.partial.mp4")
    assert "Traceback" not in outcome.err
    monkeypatch.setenv("MTU_DEBUG", "1")
    assert "in to_rgb" in unchanged("in.mp4", "-o", "again.mp4", ok=False).err
