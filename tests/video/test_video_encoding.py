"""--bitrate, --encoder-option, and an FFmpeg that lacks an encoder."""

import os
from pathlib import Path

import av
import pytest

from mtu_video._write.encoders import Quality
from support.media import make_video, packets, samples, video_stream


@pytest.mark.parametrize("codec", ["libx264", "libx265", "libvpx-vp9", "mpeg4"])
def test_bitrate_sets_the_size(unchanged, codec):
    make_video("in.mkv", "-vf", "noise=alls=40:allf=t", "-c:v", "ffv1", size="96x64", seconds=3)
    sizes = []
    for rate in ("60k", "0.24M"):
        unchanged("in.mkv", "-o", f"{rate}.mkv", "--codec", codec, "--bitrate", rate)
        sizes.append(8 * sum(len(data) for _, data in packets(f"{rate}.mkv", "video")) / 3)
    # In three seconds, an encoder comes only roughly to its rate.
    assert 120e3 < sizes[1] < 480e3 and sizes[0] < sizes[1] / 2


def test_encoder_options_reach_the_encoder_beside_ours(unchanged):
    given = ("g=5", "qp=33", "x264-params=ref=2:me=umh", "flags=ildct")
    unchanged(make_video("in.mp4"), *(f"--encoder-option={option}" for option in given))
    settings = Path("in.deblurred.mp4").read_bytes()
    for entry in (b"keyint=5 ", b"qp=33 ", b"ref=2 ", b"me=umh ", b"interlaced=tff"):
        assert entry in settings


def test_lossless_takes_an_option_that_loses_nothing(unchanged):
    unchanged(make_video("in.mp4"), "--lossless", "--encoder-option", "g=3")
    assert samples("in.deblurred.mp4") == samples("in.mp4")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--encoder-option tnue=film", "Try 'tune'"),
        ("--encoder-option ar=44100", "no option of libx264"),
        ("--encoder-option video_size=8x8", "no option of libx264"),
        ("--encoder-option tune", "KEY=VALUE"),
        ("--encoder-option g=often", "--encoder-option"),
        ("--encoder-option x264-params=nonsense=1", "nonsense"),
        ("--codec libx265 --encoder-option x265-params=nonsense=1", "nonsense"),
        ("--lossless --encoder-option crf=20", "contradict"),
        ("--lossless --encoder-option x264-params=qp=30", "no loss"),
        ("--bitrate fast", "8M"),
        ("--bitrate 8", "8M"),
        ("--bitrate 1M --crf 20", "contradict"),
        ("--bitrate 1M --lossless", "contradict"),
        ("--bitrate 1M --codec ffv1", "takes no --bitrate"),
        ("--bitrate 1M -o frames/", "--bitrate"),
    ],
)
def test_a_bad_option_is_refused_before_any_work(unchanged, arguments, words):
    make_video("in.mp4", seconds=0.25)
    unchanged("in.mp4", *arguments.split(), ok=False).assert_refused(words)
    assert os.listdir() == ["in.mp4"]


def test_later_options_are_stored_only_when_they_are_given():
    assert set(Quality().as_options()) == {
        "--codec",
        "--crf",
        "--preset",
        "--lossless",
        "--pix-fmt",
    }
    stored = Quality(bitrate=5000, encoder_options=(("g", "5"),)).as_options()
    assert (stored["--bitrate"], stored["--encoder-option"]) == ("5000", "g=5")


@pytest.mark.parametrize(
    ("missing", "wanted"), [(["libx265"], "h264"), (["libx264", "libx265"], "av1")]
)
def test_an_ffmpeg_without_an_encoder_takes_another(unchanged, monkeypatch, missing, wanted):
    make_video("in.mp4", "-c:v", "libx265", size="64x64", seconds=0.25)
    real = av.Codec
    monkeypatch.setattr(
        av, "Codec", lambda name, mode: real("none" if name in missing else name, mode)
    )
    assert "has no libx265" in unchanged("in.mp4").err
    assert video_stream("in.deblurred.mp4")["codec_name"] == wanted
