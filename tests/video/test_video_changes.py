"""Properties that change in mid-stream, and --deinterlace."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from mtu_video.internal import Excerpt, open_source
from support.media import ffmpeg, frame_times, joined, make_video, of_frames, rgb, samples

FIELDS = "-vf setfield=tff -flags +ilme+ildct"


@pytest.mark.parametrize("output", ["out.ts", "out.webm", "out/"])
def test_sizes_are_kept_where_the_output_can(unchanged, output):
    joined("in.ts", "", "-s 96x72", "", seconds=0.2)
    assert "warning" not in unchanged("in.ts", "-o", output).err
    if output == "out/":
        sizes = [Image.open(path).size for path in sorted(Path(output).iterdir())]
    else:
        sizes = of_frames(output, "width", "height")
    assert sizes == [(64, 48)] * 5 + [(96, 72)] * 5 + [(64, 48)] * 5


@pytest.mark.parametrize("options", [(), ("--compare",)])
def test_other_sizes_are_fitted_to_the_first_in_their_own_shape(unchanged, options):
    joined("in.ts", "", "-vf scale=32:48,setsar=1,drawbox=c=white:t=fill", seconds=0.2)
    assert "first one's 64x48" in unchanged("in.ts", "-o", "out.mp4", *options).err
    frames = rgb("out.mp4").reshape(10, 48, -1, 3)[:, :, :64]
    assert frames[5:, :, 18:46].min() > 240
    assert frames[5:, :, :14].max() < 15 > frames[5:, :, 50:].max()


def test_a_size_that_the_encoder_cannot_take_is_fitted(unchanged):
    Path("in").mkdir()
    for number, size in enumerate([(64, 48), (33, 25), (32, 24)]):
        Image.new("RGB", size).save(f"in/{number}.png")
    assert "size changes" in unchanged("in", "-o", "out.ts", "--pix-fmt", "yuv420p").err
    assert of_frames("out.ts", "width") == [(64,), (64,), (32,)]


@pytest.mark.parametrize(
    ("later", "name", "words"),
    [
        ("-aspect 16:9", "sample_aspect_ratio", "pixel aspect ratio changes"),
        ("-color_trc smpte2084", "color_transfer", "transfer curve changes"),
        ("-color_primaries bt2020", "color_primaries", "colour gamut changes"),
    ],
)
def test_a_change_of_tags_is_kept_or_announced(unchanged, later, name, words):
    usual = "-color_trc bt709 -color_primaries bt709 -bf 0"
    joined("in.ts", usual, f"{usual} {later}", seconds=0.2)
    assert "warning" not in unchanged("in.ts", "-o", "out.ts").err
    assert of_frames("out.ts", name) == of_frames("in.ts", name)
    assert words in unchanged("in.ts", "-o", "out.mp4").err


@pytest.mark.parametrize(
    ("later", "words"),
    [("-pix_fmt yuv444p", "changes to yuv444p"), (FIELDS, "becomes interlaced")],
)
def test_what_cannot_follow_a_change_is_announced(unchanged, later, words):
    assert words in unchanged(joined("in.ts", "", later, seconds=0.2)).err


def test_a_change_of_matrix_and_range_keeps_the_colours(unchanged):
    red = "-vf drawbox=c=0xC83C28:t=fill"
    later = ",scale=in_color_matrix=bt601:out_color_matrix=bt709:out_range=pc"
    joined(
        "in.ts", f"{red} -colorspace smpte170m", f"{red}{later} -colorspace bt709 -color_range pc"
    )
    unchanged("in.ts", "-o", "out.mp4")
    frames = rgb("out.mp4").reshape(20, -1).astype(int)
    assert np.abs(frames[-1] - frames[0]).max() <= 4


def test_deinterlace_gives_what_bwdif_does(unchanged):
    make_video("in.mkv", "-vf", "interlace", "-flags", "+ilme+ildct", "-c:v", "mpeg2video", rate=50)
    assert "--deinterlace" in unchanged("in.mkv", "-o", "woven.mkv", "--duration", 0.1).err
    assert "warning" not in unchanged("in.mkv", "-o", "out.mkv", "--deinterlace", "--lossless").err
    wanted = ffmpeg("-i", "in.mkv", "-vf", "bwdif=0", "-f", "rawvideo", "-")
    ours, theirs, woven = (
        np.frombuffer(content, np.uint8).astype(int)
        for content in (samples("out.mkv"), wanted, samples("in.mkv"))
    )
    # The filter's treatment of the edge rows differs between FFmpeg's versions.
    assert np.mean(ours != theirs) < np.mean(woven != theirs) / 4
    assert frame_times("out.mkv") == frame_times("in.mkv")
    assert set(of_frames("out.mkv", "interlaced_frame")) == {(0,)}


def test_a_deinterlaced_segment_equals_that_part_of_the_whole(command):
    make_video("in.mkv", "-vf", "noise=alls=30:allf=t,interlace", "-c:v", "ffv1", rate=50)
    with open_source("in.mkv", Excerpt(), Fraction(25), deinterlace=True) as source:
        whole = [(frame.pts, frame.to_ndarray().tobytes()) for frame in source.frames()]
        for index, lead in ((12, 3), (2, 3), (3, 3), (9, 0)):
            part = source.frames(whole[index][0], lead)
            assert [(f.pts, f.to_ndarray().tobytes()) for f in part] == whole[
                max(index - lead, 0) :
            ]
