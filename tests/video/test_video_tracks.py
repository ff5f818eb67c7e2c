"""No side track can stop the job."""

from pathlib import Path

import av
import numpy as np
import pytest

from mtu_video._write.muxing import Muxer
from support.media import (
    SUBTITLES,
    TONE,
    ffmpeg,
    frame_times,
    kinds,
    make_video,
    packets,
    patch,
    probe,
)


def notices(outcome):
    return [line for line in outcome.err.splitlines() if "Stream" in line]


def sound(path):
    return ffmpeg("-i", path, "-map", "0:a:0", "-f", "s16le", "-")


@pytest.mark.parametrize("output", ["out.mov", "out.mkv", "out.ts", "frames/"])
def test_tracks_of_unknown_codecs_share_one_notice(unchanged, output):
    maps = ("-map", 0, "-map", 1, "-map", 1, "-map", 1, "-c:a", "alac", "-c:a:0", "aac")
    patch(make_video("in.mov", *maps, inputs=TONE), b"alac", b"apac")
    (line,) = notices(unchanged("in.mov", "-o", output))
    assert "Stream 2 (audio, apac) and Stream 3 (audio, apac) are left out" in line
    assert output == "frames/" or kinds(output) == [("video", "h264"), ("audio", "aac")]
    assert output == "frames/" or line.endswith("FFmpeg does not know the codec.")


def test_subtitles_of_an_unknown_codec_are_left_out(unchanged):
    Path("in.srt").write_text(SUBTITLES)
    patch(make_video("in.mkv", "-c:s", "srt", inputs=("-i", "in.srt")), b"TEXT/UTF8", b"TEXT/UTF9")
    assert len(notices(unchanged("in.mkv"))) == 1 and len(frame_times("in.deblurred.mkv")) == 12


def test_a_known_codec_with_no_decoder_is_copied(unchanged):
    Path("in.srt").write_text(SUBTITLES)
    make_video("in.mp4", "-c:s", "ttml", "-time_base:s", "1:1000", inputs=("-i", "in.srt"))
    assert not notices(unchanged("in.mp4"))
    assert packets("in.deblurred.mp4", "subtitles") == packets("in.mp4", "subtitles") != []


def test_advice_is_given_only_where_it_helps(unchanged):
    Path("in.srt").write_text(SUBTITLES)
    make_video("in.mkv", inputs=("-i", "in.srt"))
    (line,) = notices(unchanged("in.mkv", "-o", "out.ts"))
    assert "it can to .mkv" in line and not notices(unchanged("in.mkv", "-o", "out.mkv"))


@pytest.mark.parametrize(
    ("name", "codec"), [("in.vob", "ac3"), ("in.ts", "ac3"), ("in.flv", "aac")]
)
def test_a_track_that_begins_late_is_kept(unchanged, name, codec):
    late = ("-itsoffset", 100 if name == "in.flv" else 20, *TONE)
    rate, seconds = (0.25, 104) if name == "in.flv" else (2, 22)
    make_video(name, "-c:v", "libx264", "-c:a", codec, rate=rate, seconds=seconds, inputs=late)
    if name == "in.flv":  # A live recording's header would not know of the sound.
        patch(name, b"FLV\x01\x05", b"FLV\x01\x01")
    assert not notices(unchanged(name, "-o", "out.mkv"))
    times = [time for time, _ in packets("out.mkv", "audio")]
    assert len(frame_times("out.mkv")) == rate * seconds
    assert (times[0], times[-1]) == pytest.approx((late[1], late[1] + 1), abs=0.05)


@pytest.mark.parametrize("output", ["out.mov", "out.mkv", "out.avi"])
def test_tape_keeps_its_sound_its_field_order_and_its_date(unchanged, output):
    date = ("-metadata", "creation_time=2003-04-05T06:07:08Z")
    make_video("in.dv", "-target", "ntsc-dv", "-t", 0.1, "-pix_fmt", "yuv411p", *date, inputs=TONE)
    assert not notices(unchanged("in.dv", "-o", output, "--preset", "ultrafast"))
    assert kinds(output)[1] == ("audio", "pcm_s16le") and sound(output) == sound("in.dv")
    frames = probe(output, "-select_streams", "v", "-show_frames")["frames"]
    assert {(frame["interlaced_frame"], frame["top_field_first"]) for frame in frames} == {(1, 0)}
    assert probe(output)["streams"][0].get("field_order", "bb") == "bb"
    assert "2003-04-05T06:07:08" in str(probe(output)["format"]["tags"])


@pytest.mark.parametrize("name", ["in.mp4", "in.mkv"])
def test_cover_and_unusual_tags_are_both_kept(unchanged, name):
    cover = make_video("cover.jpg", "-pix_fmt", "yuvj420p", "-frames", 1)
    if name == "in.mp4":
        how = ("-map", 0, "-map", 1, "-c:v:1", "copy", "-disposition:v:1", "attached_pic")
    else:
        how = ("-map", 0, "-attach", cover, "-metadata:s:t", "mimetype=image/jpeg")
    make_video(name, *how, "-metadata", "show=Trip", inputs=("-i", cover))
    assert not notices(unchanged(name, "-o", "out.mp4"))
    assert Path(cover).read_bytes() in Path("out.mp4").read_bytes()
    assert [s["disposition"]["attached_pic"] for s in probe("out.mp4")["streams"]] == [0, 1]
    assert "Trip" in probe("out.mp4")["format"]["tags"].values()


def test_sound_whose_channels_change_is_converted_to_its_end(unchanged):
    parts = [
        Path(make_video("in.ts", "-c:a", "ac3", "-ac", count, inputs=TONE)).read_bytes()
        for count in (2, 6)
    ]
    Path("in.ts").write_bytes(b"".join(parts))
    (line,) = notices(unchanged("in.ts", "-o", "out.webm"))
    assert "converted" in line and packets("out.webm", "audio")[-1][0] > 1.95


def test_sound_on_which_the_flv_muxer_would_abort_is_converted(unchanged):
    unchanged(make_video("in.flv", "-c:a", "libspeex", "-ar", 16000, inputs=TONE))
    assert sorted(kinds("in.deblurred.flv")) == [("audio", "aac"), ("video", "h264")]


@pytest.mark.parametrize("output", ["out.mov", "out.mp4", "out.mkv"])
def test_a_caption_track_is_kept_to_its_last_line(unchanged, output):
    shown = "9420 9420 94ae 94ae 9452 9452 c8e5 ecec ef80 942f 942f"
    Path("in.scc").write_text(
        f"Scenarist_SCC V1.0\n\n00:00:00:05\t{shown}\n\n00:00:00:20\t942c\n\n"
    )
    unchanged(make_video("in.mov", "-c:s", "copy", inputs=("-i", "in.scc")), "-o", output)
    before, after = (ffmpeg("-i", name, "-f", "srt", "-") for name in ("in.mov", output))
    assert b"Hello" in after and after.splitlines()[1] == before.splitlines()[1]


def test_disc_sound_is_converted_with_no_loss(unchanged):
    make_video("in.vob", "-c:v", "mpeg2video", "-c:a", "pcm_dvd", "-ac", 2, rate=25, inputs=TONE)
    unchanged("in.vob")
    assert sound("in.deblurred.mkv") == sound("in.vob")


def test_damaged_packets_are_counted(unchanged):
    make_video("in.mkv", "-c:a", "flac", inputs=TONE)
    _, content = packets("in.mkv", "audio")[9]
    patch("in.mkv", content, np.random.default_rng(0).bytes(len(content)))
    assert "lacks 1 of its packets" in unchanged("in.mkv", "-o", "out.webm").err


@pytest.mark.parametrize(("failing", "kept"), [({"copy"}, [("audio", "flac")]), (None, [])])
def test_a_track_that_fails_late_takes_another_way(unchanged, monkeypatch, failing, kept):
    make_video("in.mkv", "-c:a", "ac3", inputs=TONE)
    finish = Muxer.finish

    def refuse(muxer):
        """Fail as a muxer does that meets a bad packet only when it writes its queue."""
        carriers = muxer._carriers.values()
        if isinstance(muxer._target, Path) and any(
            c._way in (failing or [c._way]) for c in carriers
        ):
            raise av.InvalidDataError(1094995529, "Invalid data")
        finish(muxer)

    monkeypatch.setattr(Muxer, "finish", refuse)
    (line,) = notices(unchanged("in.mkv", "-o", "out.mkv"))
    assert "part of the way" in line and kinds("out.mkv") == [("video", "h264"), *kept]
