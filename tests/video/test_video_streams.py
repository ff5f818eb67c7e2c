"""Timestamps, audio, subtitles and everything else beside the picture."""

from pathlib import Path

import numpy as np
import pytest

from support.media import (
    SUBTITLES,
    TONE,
    ffmpeg,
    frame_times,
    kinds,
    make_video,
    packets,
    probe,
    samples,
    video_stream,
    write_frames,
)
from support.models import two_shots

CHAPTERS = ";FFMETADATA1\ntitle=Trip\nmood=calm\n" + "".join(
    f"[CHAPTER]\nTIMEBASE=1/1000\nSTART={start}\nEND={start + 500}\ntitle=Part {start}\n"
    for start in (0, 500)
)


@pytest.fixture
def film(command):
    Path("subs.srt").write_text(SUBTITLES)
    Path("meta.txt").write_text(CHAPTERS)
    Path("font.ttf").write_bytes(b"not really a font")
    inputs = (*TONE, "-itsoffset", 0.25, *TONE, "-i", "subs.srt", "-i", "meta.txt")
    options = (
        "-map 0 -map 1 -map 2 -map 3 -map_metadata 4 -c:a:0 ac3 -c:a:1 pcm_s16le -c:s srt "
        "-metadata:s:a:1 language=fra "
        "-disposition:s forced -attach font.ttf -metadata:s:t mimetype=font/ttf"
    )
    return make_video("in.mkv", *options.split(), inputs=inputs)


@pytest.mark.parametrize(
    ("name", "options", "output"),
    [
        ("in.mp4", "-r 30000/1001", "out.mp4"),
        (
            "in.mp4",
            "-vf settb=1/90000,setpts=N*N*777 -vsync passthrough -enc_time_base 1/90000",
            "out.mp4",
        ),
        (
            "in.mkv",
            "-vf settb=1/1000,setpts=N*N*7 -vsync passthrough -enc_time_base 1/1000",
            "out.mp4",
        ),
        ("in.mp4", "-output_ts_offset 5.25", "out.mp4"),
        ("in.mkv", "-output_ts_offset 5.25", "out.mkv"),
        ("in.ts", "-r 30000/1001", "out.ts"),
        ("in.ts", "", "out.mp4"),
        ("in.mp4", "", "out.mkv"),
        ("in.avi", "-c:v mpeg4", "out.avi"),
    ],
)
def test_every_frame_and_sound_keeps_its_time(unchanged, name, options, output):
    make_video(name, *options.split(), "-c:a", "mp3" if name == "in.avi" else "aac", inputs=TONE)
    assert "warning" not in unchanged(name, "-o", output).err
    tolerance = 6e-4 if output.endswith("mkv") else 2e-5
    before, after = packets(name, "audio"), packets(output, "audio")
    origin = before[0][0] if (name, output) == ("in.ts", "out.mp4") else 0
    np.testing.assert_allclose(
        np.add(frame_times(output), origin), frame_times(name), atol=tolerance
    )
    np.testing.assert_allclose([t + origin for t, _ in after], [t for t, _ in before], atol=1e-3)
    assert name == "in.ts" or [data for _, data in after] == [data for _, data in before]


def test_edit_list_hides_the_same_frames(unchanged):
    ffmpeg("-ss", 0.4, "-i", make_video("whole.mp4", inputs=TONE), "-c", "copy", "in.mp4")
    assert "warning" not in unchanged("in.mp4", "-o", "out.mp4", "--lossless").err
    assert samples("out.mp4") == samples("in.mp4") and frame_times("out.mp4") == frame_times(
        "in.mp4"
    )
    before, after = (ffmpeg("-i", name, "-f", "s16le", "-") for name in ("in.mp4", "out.mp4"))
    assert before == after


def test_everything_is_copied_to_a_container_that_holds_it(unchanged, film):
    assert "Stream" not in unchanged(film, "-o", "out.mkv").err
    before, after = probe(film), probe("out.mkv")
    assert kinds("out.mkv") == kinds(film) and after["chapters"] == before["chapters"]
    assert (after["format"]["tags"]["title"], after["format"]["tags"]["MOOD"]) == ("Trip", "calm")
    for old, new in zip(before["streams"], after["streams"], strict=True):
        assert (new["disposition"], new.get("start_time")) == (
            old["disposition"],
            old.get("start_time"),
        )
        assert new["tags"].get("language") == old["tags"].get("language")
    assert packets("out.mkv", "subtitles") == packets(film, "subtitles")


@pytest.mark.parametrize(
    ("output", "codecs"),
    [
        ("out.mp4", ["h264", "ac3", "alac", "mov_text"]),
        ("out.webm", ["vp9", "opus", "opus", "webvtt"]),
        ("out.ts", ["h264", "ac3", "aac"]),
        ("out.y4m", ["rawvideo"]),
    ],
)
def test_other_containers_convert_or_leave_out_with_a_notice(unchanged, film, output, codecs):
    assert "Stream 4 (attachment" in unchanged(film, "-o", output).err
    assert [codec for kind, codec in kinds(output) if kind != "data"] == codecs
    if len(codecs) == 4:
        assert (
            len({ffmpeg("-copyts", "-i", name, "-f", "srt", "-") for name in (film, output)}) == 1
        )
        assert [chapter["tags"]["title"] for chapter in probe(output)["chapters"]] == [
            "Part 0",
            "Part 500",
        ]
        assert float(probe(output)["streams"][2]["start_time"]) == pytest.approx(0.25, abs=0.02)


@pytest.mark.parametrize("output", ["out.mp4", "out.mkv"])
def test_cover_art_stays_cover_art(unchanged, output):
    cover = make_video("cover.png", "-pix_fmt", "rgb24", "-frames", 1)
    make_video(
        "in.mp4",
        *["-map", "0", "-map", "1", "-c:v:1", "copy", "-disposition:v:1", "attached_pic"],
        inputs=("-i", cover),
    )
    unchanged("in.mp4", "-o", output)
    assert [stream["disposition"]["attached_pic"] for stream in probe(output)["streams"]] == [0, 1]


def test_timecode_survives(unchanged):
    unchanged(make_video("in.mov", "-timecode", "01:02:03:04", rate=25), "-o", "out.mov")
    assert video_stream("out.mov")["tags"]["timecode"] == "01:02:03:04"


def test_excerpt_starts_at_zero_with_its_streams_in_step(unchanged, film):
    unchanged(film, "-o", "out.mkv", "--lossless", "--start", "0:00.5", "--duration", 0.25)
    size = 64 * 48 * 3 // 2
    assert samples("out.mkv") == samples(film)[6 * size : 9 * size]
    assert frame_times("out.mkv")[0] < 0.01 and packets("out.mkv", "audio")[-1][0] < 0.25
    assert [time for time, _ in packets("out.mkv", "subtitles")] == pytest.approx(
        [0, 0.2], abs=0.01
    )
    assert [chapter["tags"]["title"] for chapter in probe("out.mkv")["chapters"]][-1] == "Part 500"


def test_scene_cuts_are_on_unless_turned_off(command, small_onnx):
    first, second = two_shots()
    for name, frames in (("a", first), ("b", second), ("ab", first + second)):
        command(
            "run", small_onnx, write_frames(f"{name}.mkv", frames, "-c:v", "ffv1"), "--lossless"
        )
    command("run", small_onnx, "ab.mkv", "-o", "off.mkv", "--lossless", "--no-scene-cuts")
    apart = samples("a.deblurred.mkv") + samples("b.deblurred.mkv")
    assert samples("ab.deblurred.mkv") == apart != samples("off.mkv")


@pytest.mark.parametrize("name", ["in.mp4", "in.mkv", "in.ts"])
def test_late_excerpt_has_the_right_frames(unchanged, name):
    unchanged(
        make_video(name, "-g", 7, seconds=4), "-o", "out.y4m", "--start", 2.49, "--duration", 0.5
    )
    size = 64 * 48 * 3 // 2
    assert samples("out.y4m") == samples(name)[30 * size : 36 * size]
