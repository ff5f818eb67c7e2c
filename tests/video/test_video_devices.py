"""The oddities of files from real cameras, recorders and editors."""

import re
import struct
import tracemalloc
from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace

import av
import numpy as np
import pytest

from mtu_video._metadata.mp4_metadata import Mp4Metadata
from mtu_video._read.sound_times import with_steady_sound
from support import h264
from support.media import (
    TONE,
    add_box,
    box,
    ffmpeg,
    frame_times,
    kinds,
    make_video,
    packets,
    probe,
    video_stream,
)

DESCRIPTION = (b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd")


def duration(path):
    return float(probe(path)["format"]["duration"])


def overwrite(path, mark, offset, form, *values):
    """Pack the values at an offset from the last occurrence of `mark`."""
    content = bytearray(Path(path).read_bytes())
    struct.pack_into(form, content, content.rindex(mark) + offset, *values)
    Path(path).write_bytes(content)


@pytest.mark.parametrize("rate", [48000, 24000])
def test_mp3_copied_into_avi_has_a_true_header(unchanged, rate):
    make_video("in.avi", "-c:v", "mpeg4", "-c:a", "libmp3lame", "-ar", rate, inputs=TONE)
    assert "warning" not in unchanged("in.avi").err
    before, after = (Path(name).read_bytes() for name in ("in.avi", "in.deblurred.avi"))
    scale_rate_and_length = [c[c.index(b"auds") + 20 :][:16] for c in (before, after)]
    assert scale_rate_and_length[0] == scale_rate_and_length[1]
    assert after[after.index(b"auds") + 44 :][:4] == bytes(4)  # Each chunk is one frame.


def test_a_raw_stream_of_fields_keeps_its_speed(unchanged):
    Path("in.h264").write_bytes(h264.field_coded(10))
    unchanged("in.h264", "-o", "out.mp4")
    assert frame_times("out.mp4") == pytest.approx(np.arange(10) / 25)


def test_the_first_frame_gets_the_camcorder_s_date(unchanged):
    dated = bytes.fromhex("02 1800200102 1903040506")
    Path("in.h264").write_bytes(h264.camcorder_clip(dated, bytes.fromhex("01 1311111111")))
    unchanged("in.h264", "-o", "out.mts")
    assert Path("out.mts").read_bytes().partition(b"MDPM")[2].startswith(dated)


def test_grey_video_plays_everywhere(unchanged):
    make_video("in.mkv", "-pix_fmt", "gray", "-c:v", "ffv1", seconds=0.25)
    assert "do not play" not in unchanged("in.mkv", "-o", "out.mp4").err
    assert video_stream("out.mp4")["pix_fmt"] in ("yuv420p", "yuvj420p")


def test_the_clean_aperture_keeps_its_size_where_more_lines_are_coded(unchanged):
    make_video("in.mov", "-c:v", "mpeg2video", "-vf", "setsar=2", size="64x96", seconds=0.25)
    overwrite("in.mov", b"m2v1", 30, ">H", 86)
    add_box(
        "in.mov",
        (*DESCRIPTION, b"m2v1"),
        box(b"clap", struct.pack(">8I", 48, 1, 80, 1, 0, 1, 0, 1)),
    )
    unchanged("in.mov")
    content = Path("in.deblurred.mov").read_bytes()
    assert struct.unpack_from(">4I", content, content.rindex(b"clap") + 4) == (48, 1, 80, 1)
    assert struct.unpack_from(">2I", content, content.rindex(b"clef") + 8) == (96 << 16, 80 << 16)


@pytest.mark.parametrize("output", ["out.mp4", "out.avi"])
def test_frames_before_zero_are_shown_with_their_sound(unchanged, output):
    early = ("-output_ts_offset", -0.2, "-avoid_negative_ts", "disabled")
    make_video("in.mkv", *early, "-c:v", "ffv1", "-c:a", "ac3", rate=25, inputs=TONE)
    assert packets("in.mkv", "video")[0][0] < -0.15
    assert "warning" not in unchanged("in.mkv", "-o", output).err
    assert len(packets(output, "video")) == 25 and min(packets(output, "video"))[0] >= 0


@pytest.mark.parametrize(("output", "start"), [("out.avi", 5000), ("out.flv", 3e6)])
def test_a_late_clock_fits_a_container_that_cannot_count_so_far(unchanged, output, start):
    make_video("in.mkv", "-output_ts_offset", start, "-c:a", "aac", inputs=TONE)
    assert "warning" not in unchanged("in.mkv", "-o", output).err
    assert packets(output, "audio")[-1][0] == pytest.approx(
        max(packets(output, "video"))[0], abs=0.1
    )
    assert duration(output) < 2


def test_a_clock_finer_than_the_container_s_is_announced(unchanged):
    make_video("in.mp4", rate=4000, seconds=0.005)
    assert "closer than Matroska's clock" in unchanged("in.mp4", "-o", "out.mkv").err
    assert "warning" not in unchanged("in.mp4", "-o", "out.mov").err


def test_a_nanosecond_clock_fits_mp4(unchanged):
    clock = ("-enc_time_base", "1/1000000000", "-c:v", "ffv1")
    unchanged(make_video("in.nut", *clock, rate=0.2, seconds=20), "-o", "out.mp4")
    assert frame_times("out.mp4") == pytest.approx([0, 5, 10, 15])


def test_sound_packets_shorter_than_a_millisecond_are_all_kept(unchanged):
    make_video("in.mkv", "-c:a", "truehd", "-ac", 2, "-strict", -2, inputs=TONE)
    assert "warning" not in unchanged("in.mkv").err
    assert packets("in.deblurred.mkv", "audio") == packets("in.mkv", "audio")


def test_sound_that_avi_cannot_delay_is_announced(unchanged):
    make_video("in.mkv", "-c:a", "pcm_s16le", inputs=("-itsoffset", 0.5, *TONE))
    assert "ends 0.50 s too early" in unchanged("in.mkv", "-o", "out.avi").err


def test_frames_that_a_file_hides_are_announced(unchanged, monkeypatch):
    early = ("-output_ts_offset", -0.2, "-avoid_negative_ts", "disabled")
    make_video("in.mkv", *early, "-c:v", "ffv1", rate=25)
    monkeypatch.setattr("mtu_video._write.muxing._shift", lambda *_: Fraction(0))
    assert "Only 20 of the 25 frames" in unchanged("in.mkv", "-o", "out.mp4").err


def sound_packets(times):
    return [
        SimpleNamespace(stream_index=1, pts=at, dts=at, duration=20, time_base=Fraction(1, 1000))
        for at in times
    ]


def test_sound_that_steps_back_and_catches_up_is_made_even():
    lags = [0] * 20 + [330 * max(9 - n % 20, 0) for n in range(44)]
    uneven = sound_packets(20 * n - lag for n, lag in enumerate(lags))
    assert [p.pts for p in with_steady_sound(uneven, [1])] == list(range(0, 20 * 64, 20))


@pytest.mark.parametrize("length", [10, 200])
def test_sound_that_steps_back_for_good_is_left_to_the_clock(length):
    times = [*range(0, 3000, 20), *range(0, 20 * length, 20)]
    assert [p.pts for p in with_steady_sound(sound_packets(times), [1])] == times


def test_captions_that_overfill_a_message_all_arrive(unchanged):
    def captions(first):
        triplets = b"".join(bytes([0xFC, 0x41, first + n]) for n in range(18)) + b"\xfa\0\0" * 2
        return h264.message(4, b"\xb5\0\x31GA94\3\x54\xff" + triplets + b"\xff")

    def letters(path):
        with av.open(path) as video:
            data = b"".join(bytes(f.side_data.get("A53_CC", b"")) for f in video.decode(video=0))
        return data.replace(b"\xfa\0\0", b"")

    plain = Path(make_video("in.h264", "-bf", 0, "-x264-params", "slices=1")).read_bytes()
    slice_start = b"\0\0\1\x41"
    Path("in.h264").write_bytes(
        plain.replace(slice_start, captions(64) + captions(96) + slice_start, 3)
    )
    unchanged("in.h264", "-o", "out.mp4")
    assert letters("out.mp4") == letters("in.h264") and len(letters("out.mp4")) == 3 * 36 * 3
    assert "the closed captions" in unchanged("in.h264", "-o", "frames/").err


@pytest.mark.parametrize("name", ["in.wmv", "in.mkv"])
def test_a_video_stream_that_holds_nothing_is_passed_over(unchanged, name):
    make_video(name, "-map", 0, "-map", 0, "-filter:v:0", "select=0", "-c:v", "wmv2")
    assert "nothing to copy" in unchanged(name, "-o", "out.mkv").err
    assert kinds("out.mkv") == [("video", "h264")] and len(frame_times("out.mkv")) == 12


@pytest.mark.parametrize("output", ["out.mp4", "out.mkv"])
def test_no_stream_outlasts_an_excerpt(unchanged, output):
    Path("in.srt").write_text("1\n00:00:01,500 --> 00:00:09,000\nwords\n")
    make_video("in.mp4", "-c:s", "mov_text", seconds=3, inputs=("-i", "in.srt"))
    unchanged("in.mp4", "--start", 1, "--duration", 1, "-o", output)
    assert duration(output) == pytest.approx(1, abs=0.01)


def test_film_under_pulldown_gets_its_true_rate_in_y4m(unchanged):
    make_video("in.m2v", "-flags", "+ilme", "-bf", 0, "-g", 99, rate="30000/1001", seconds=0.8)
    content = bytearray(Path("in.m2v").read_bytes())
    for number, found in enumerate(re.finditer(b"\0\0\1\xb5[\x80-\x8f]", bytes(content))):
        flags = found.end() + 2  # These say which field is first, and whether it is repeated.
        content[flags] = content[flags] & 0x7D | (0x82, 0, 2, 0x80)[number % 4]
        content[flags + 1] |= 0x80
    Path("in.m2v").write_bytes(content)
    ffmpeg("-fflags", "+genpts", "-i", "in.m2v", "-c", "copy", "-f", "dvd", "in.vob")
    assert "timestamps" not in unchanged("in.vob", "-o", "out.y4m").err
    assert video_stream("out.y4m")["r_frame_rate"] == "24000/1001"


def test_uneven_frames_in_y4m_are_announced(unchanged):
    make_video("in.mkv", "-vf", r"select=lt(n\,6)+gt(n\,14)", "-vsync", "passthrough", seconds=2)
    assert "Y4M holds no timestamps" in unchanged("in.mkv", "-o", "out.y4m").err


def test_an_index_of_size_zero_runs_to_the_end_of_the_file(unchanged):
    add_box(make_video("in.mov", seconds=0.25), (b"moov", b"udta"), box(b"smta", b"slow motion"))
    overwrite("in.mov", b"moov", -4, ">I", 0)
    assert "warning" not in unchanged("in.mov").err
    assert b"slow motion" in Path("in.deblurred.mov").read_bytes()


def test_huge_boxes_are_announced_and_not_read(command):
    size = 200 << 20
    content = bytearray(Path(make_video("in.mp4", seconds=0.25)).read_bytes())
    struct.pack_into(">I", content, content.rindex(b"moov") - 4, 0)
    with open("in.mp4", "wb") as file:
        file.write(content + struct.pack(">I4sI4s", size + 8, b"udta", size, b"huge"))
        file.truncate(len(content) + size + 8)
    tracemalloc.start()
    found = Mp4Metadata.read(Path("in.mp4"), 1, is_whole=True, is_spherical=False)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert found.lost_in("mp4") == ["huge"] and peak < 1 << 20
