"""With a model that changes nothing, the picture comes out as it went in."""

from pathlib import Path

import av
import cv2
import numpy as np
import pytest

from mtu_video._pixels.colour import add_change, to_rgb
from support.media import (
    ffmpeg,
    make_video,
    probe,
    rgb,
    samples,
    turned,
    video_stream,
    write_frames,
)
from support.models import panning, psnr

TAGS = ("width", "height", "color_range", "color_space", "color_transfer", "color_primaries")


def tags(path):
    stream = video_stream(path)
    return {name: stream.get(name) for name in TAGS} | {
        "aspect": stream.get("sample_aspect_ratio", "1:1")
    }


@pytest.mark.parametrize(
    ("pixel_format", "size", "output"),
    [
        *(
            (form, "64x48", "out.mkv")
            for form in ("yuv420p", "yuv422p10le", "yuv444p12le", "yuv420p16le", "yuv411p")
        ),
        *(
            (form, "64x48", "out.mkv")
            for form in ("yuva420p", "bgra", "bgr0", "gbrp10le", "gray", "gray16le")
        ),
        ("yuv420p", "63x47", "out.mkv"),
        ("yuv420p", "63x47", "out.mp4"),
        ("yuv444p", "1x1", "out.mkv"),
        ("yuv420p10le", "64x48", "out.mp4"),
        ("bgra", "64x48", "out.mov"),
        ("yuv420p", "64x48", "out.webm"),
        ("yuv420p", "64x48", "out.avi"),
        ("yuv420p", "64x48", "out.ts"),
        ("yuv422p10le", "64x48", "out.y4m"),
    ],
)
def test_lossless_keeps_every_sample(unchanged, pixel_format, size, output):
    noisy = "format=yuva444p16le,geq=random(1)*65535:random(2)*65535:random(3)*65535:X*999"
    source = make_video(
        "in.mkv", "-vf", noisy, "-pix_fmt", pixel_format, "-c:v", "ffv1", size=size, seconds=0.5
    )
    unchanged(source, "-o", output, "--lossless")
    form = pixel_format.replace("bgr0", "rgb24")
    assert samples(output, form) == samples(source, form)


@pytest.mark.parametrize("lossless", [[], ["--lossless"]])
@pytest.mark.parametrize(
    "options",
    [
        "",
        "-colorspace bt709 -color_primaries bt709 -color_trc bt709 -color_range tv -vf setsar=4/3",
        "-colorspace smpte170m -color_range pc -pix_fmt yuvj420p",
        "-colorspace bt2020nc -color_primaries bt2020 -color_trc arib-std-b67 -color_range tv "
        "-pix_fmt yuv422p10le",
        "-pix_fmt yuv444p -profile:v high444",
        "-profile:v baseline -aspect 16:9",
    ],
)
def test_format_and_tags_are_kept(unchanged, options, lossless):
    unchanged(make_video("in.mp4", *options.split()), "-o", "out.mp4", *lossless)
    assert tags("out.mp4") == tags("in.mp4")
    assert video_stream("out.mp4")["pix_fmt"] == video_stream("in.mp4")["pix_fmt"]
    assert not lossless or samples("out.mp4") == samples("in.mp4")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("in.mp4", "-pix_fmt yuv420p"),
        ("in.mp4", "-pix_fmt yuv420p10le -c:v libx265"),
        ("in.webm", "-pix_fmt yuv420p -deadline realtime"),
        ("in.mov", "-c:v prores_ks"),
        ("in.avi", "-c:v mjpeg"),
        ("in.mpg", ""),
    ],
)
def test_a_low_crf_is_transparent(unchanged, name, options):
    unchanged(write_frames(name, panning(8, 160, 208, speed=3), *options.split()), "--crf", 11)
    (output,) = Path().glob("in.deblurred.*")
    assert psnr(rgb(output), rgb(name)) >= 40


@pytest.mark.parametrize(("codec", "fine"), [("libx264", 12), ("libx265", 11), ("libvpx-vp9", 12)])
def test_default_quality_costs_a_tenth_of_a_decibel_and_saves_a_quarter(unchanged, codec, fine):
    sharp = panning(8, 160, 208, speed=3)
    restored = [cv2.blur(frame, (7, 1)) for frame in sharp]  # about as close as the model comes
    write_frames("in.mkv", restored, "-pix_fmt", "yuv420p", "-c:v", "ffv1")
    unchanged("in.mkv", "-o", "usual.mkv", "--codec", codec)
    unchanged("in.mkv", "-o", "fine.mkv", "--codec", codec, "--crf", fine)
    usual, best = (psnr(rgb(name), np.ravel(sharp)) for name in ("usual.mkv", "fine.mkv"))
    assert usual > best - 0.1
    assert Path("usual.mkv").stat().st_size < 0.75 * Path("fine.mkv").stat().st_size


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize(
    ("matrix", "tag"), [("bt601", "smpte170m"), ("bt709", "bt709"), ("bt2020", "bt2020nc")]
)
@pytest.mark.parametrize("pixel_format", ["yuv444p", "yuv420p10le"])
def test_model_sees_true_colours_and_its_change_goes_back(
    tmp_path, matrix, tag, full, pixel_format
):
    def stored(colour):
        scale = f"scale=out_color_matrix={matrix}:out_range={'pc' if full else 'tv'}"
        scale += f",format={pixel_format},crop=15:9:0:0:exact=1"
        options = (
            "-vf",
            scale,
            "-colorspace",
            tag,
            "-color_range",
            "pc" if full else "tv",
            "-pix_fmt",
            pixel_format,
        )
        write_frames(
            tmp_path / "v.mkv", [np.full((10, 16, 3), colour, np.uint8)], *options, "-c:v", "ffv1"
        )
        with av.open(tmp_path / "v.mkv") as video:
            return next(video.decode(video=0))

    red, green = (200, 30, 60), (20, 180, 90)
    frame = stored(red)
    before = to_rgb(frame)
    assert np.abs(before / 257 - red).max() < 2
    add_change(frame, before, np.full_like(before, np.array(green) * 257))
    assert np.abs(to_rgb(frame) / 257 - green).max() < 2


@pytest.mark.parametrize(
    "options",
    [
        ["-o", "out.mp4"],
        ["-o", "out.mkv", "--lossless"],
        ["-o", "out.mp4", "--codec", "libx264"],
        ["-o", "out.webm"],
    ],
)
def test_hdr_metadata_is_kept(unchanged, options):
    def hdr(path):
        with av.open(path) as video:
            data = next(video.decode(video=0)).side_data
            display = np.frombuffer(data["MASTERING_DISPLAY_METADATA"], np.int32)[:20]
            return [*display[::2] / display[1::2], *np.frombuffer(data["CONTENT_LIGHT_LEVEL"], "I")]

    display = "master-display=G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50)"
    colours = ("-color_trc", "smpte2084", "-color_primaries", "bt2020", "-colorspace", "bt2020nc")
    make_video(
        "in.mp4",
        "-pix_fmt",
        "yuv420p10le",
        "-c:v",
        "libx265",
        *colours,
        "-x265-params",
        f"{display}:max-cll=900,300",
        size="64x64",
    )
    assert "warning" not in unchanged("in.mp4", *options).err
    steps = 1e-4 if "out.webm" in options else 0  # AV1 counts in other units
    assert hdr(options[1]) == pytest.approx(hdr("in.mp4"), rel=0, abs=steps)
    assert "loses the HDR metadata" in unchanged("in.mp4", "-o", "x.y4m").err


def test_odd_size_stays_and_lost_alpha_is_announced(unchanged):
    make_video("in.mkv", "-pix_fmt", "yuva420p", "-c:v", "ffv1", size="63x47")
    assert "loses the alpha channel" in unchanged("in.mkv", "-o", "out.mp4").err
    assert (video_stream("out.mp4")["width"], video_stream("out.mp4")["height"]) == (63, 47)
    unchanged("in.mkv", "-o", "out.mov")
    assert video_stream("out.mov")["pix_fmt"].startswith("yuva")


def test_webm_alpha_is_kept(unchanged):
    make_video(
        "in.webm",
        "-vf",
        "format=yuva420p,geq=p(X\\,Y):a=X*3",
        "-pix_fmt",
        "yuva420p",
        "-deadline",
        "realtime",
    )
    unchanged("in.webm", "-o", "out.webm", "--lossless")
    before, after = (
        ffmpeg("-c:v", "libvpx-vp9", "-i", name, "-pix_fmt", "yuva420p", "-f", "rawvideo", "-")
        for name in ("in.webm", "out.webm")
    )
    assert before == after


@pytest.mark.parametrize("output", ["out.mp4", "out.y4m", "out.ts"])
@pytest.mark.parametrize(
    ("degrees", "mirror"), [(90, False), (180, False), (270, False), (0, True), (90, True)]
)
def test_phone_clip_plays_the_same_way_up(unchanged, degrees, mirror, output):
    unchanged(
        turned(make_video("flat.mp4", seconds=0.25), "in.mp4", degrees, mirror),
        "-o",
        output,
        "--lossless",
    )
    assert samples(output) == samples("in.mp4") != samples("flat.mp4")


@pytest.mark.parametrize("order", ["tff", "bff"])
def test_interlaced_video_keeps_its_flags_and_warns(unchanged, order):
    make_video(
        "in.mkv", "-vf", f"setfield={order}", "-flags", "+ilme+ildct", "-c:v", "mpeg2video", rate=25
    )
    assert "Deinterlace" in unchanged("in.mkv", "-o", "out.mkv").err
    frames = probe("out.mkv", "-show_frames")["frames"]
    assert {(f["interlaced_frame"], f["top_field_first"]) for f in frames} == {(1, order == "tff")}


@pytest.mark.parametrize("degrees", [0, 90])
def test_compare_sets_input_and_output_side_by_side(command, small_onnx, degrees):
    turned(make_video("flat.mp4", size="48x48"), "in.mp4", degrees)
    command("run", small_onnx, "in.mp4", "-o", "both.mp4", "--compare", "--lossless")
    command("run", small_onnx, "in.mp4", "-o", "one.mp4", "--lossless")
    left, right = (
        ffmpeg("-i", "both.mp4", "-vf", f"crop=48:48:{x}:0", "-f", "rawvideo", "-") for x in (0, 48)
    )
    assert left == samples("in.mp4") != right == samples("one.mp4")


@pytest.mark.parametrize("lossless", [[], ["--lossless"]])
@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("in.mkv", "ffv1"),
        ("in.webm", "libvpx-vp9"),
        ("in.mov", "prores"),
        ("in.y4m", "wrapped_avframe"),
    ],
)
def test_wide_pixels_stay_wide_in_the_default_output(unchanged, name, codec, lossless):
    unchanged(make_video(name, "-vf", "setsar=2", "-c:v", codec, seconds=0.25), *lossless)
    assert tags(next(Path().glob("in.deblurred.*")))["aspect"] == "2:1"
