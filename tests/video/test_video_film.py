"""DPX and EXR sequences."""

import os
import struct
from pathlib import Path

import av
import numpy as np
import pytest

from mtu_video._metadata.image_headers import exr_with_attributes
from mtu_video._pixels.colour import add_change, to_rgb
from support.media import ffmpeg, make_video, samples, video_stream


def write_exr(pattern, planes, *options):
    """From frames × green, blue, red and perhaps alpha × height × width."""
    _, count, height, width = planes.shape
    form = ("-pix_fmt", "gbrapf32le" if count == 4 else "gbrpf32le", "-s", f"{width}x{height}")
    Path(pattern).parent.mkdir(exist_ok=True)
    ffmpeg(
        "-f", "rawvideo", *form, "-i", "-", *options, pattern, input=planes.astype("f").tobytes()
    )


@pytest.mark.parametrize(
    "form", ["gbrp10le", "gbrp10be", "gbrp12le", "rgb48be", "rgba", "gray16le"]
)
def test_dpx_keeps_its_numbers_its_depth_and_its_header(unchanged, form):
    Path("in").mkdir()
    make_video("in/f%04d.dpx", "-pix_fmt", form, "-start_number", 1001, size="33x24", seconds=0.25)
    for path in Path("in").iterdir():
        content = bytearray(path.read_bytes())
        content[801:803], content[160:166] = b"\1\1", b"Reel 7"  # printing density, and a creator
        path.write_bytes(content)
    unchanged("in")
    unchanged("in/f%04d.dpx", "-o", "out/g%04d.dpx")
    for number in (1001, 1002, 1003):
        outputs = Path(f"in.deblurred/f{number}.dpx"), Path(f"out/g{number}.dpx")
        for output in outputs:
            assert samples(output) == samples(f"in/f{number}.dpx")
            assert output.read_bytes()[:1664] == Path(f"in/f{number}.dpx").read_bytes()[:1664]


@pytest.mark.parametrize("depth", ["half", "float"])
@pytest.mark.parametrize("channels", [3, 4])
def test_exr_keeps_every_value_and_its_attributes(unchanged, depth, channels):
    planes = np.random.default_rng(0).normal(0.5, 3, (2, channels, 20, 21))
    write_exr("in/f%04d.exr", planes, "-format", depth, "-start_number", 86400)
    path, owner = Path("in/f86401.exr"), b"owner\0string\0" + struct.pack("<I", 4) + b"Anna"
    plain = path.read_bytes()
    path.write_bytes(exr_with_attributes(plain, plain[:8] + owner + plain[8:]))
    assert "loses" not in unchanged("in/f%04d.exr", "--lossless").err
    assert sorted(os.listdir("in.deblurred")) == sorted(os.listdir("in"))
    output = Path("in.deblurred/f86401.exr")
    assert samples(output) == samples(path) and owner in output.read_bytes()
    assert np.frombuffer(samples(output), "f").max() > 4
    assert b"R\0" + struct.pack("<I", 1 if depth == "half" else 2) in output.read_bytes()


def test_the_model_sees_display_values_and_highlights_pass_through():
    light = np.array([0.0, 0.18, 1.0, 1.5, 4.0, np.inf, -0.25], "f")
    frame = av.VideoFrame.from_ndarray(np.tile(light[:, None], (2, 1, 3)), format="gbrpf32le")
    frame.color_trc = 8  # linear
    before = to_rgb(frame)
    assert np.round(before[0, :, 0] / 257).tolist() == [0, 118, 255, 255, 255, 255, 0]
    add_change(frame, before, np.full_like(before, 48192))  # half the light of white
    assert frame.to_ndarray()[0, :, 0] == pytest.approx(
        [0.5, 0.5, 0.5, 1.25, 4, np.inf, 0.25], 1e-3
    )


def test_exr_to_video_and_back(unchanged):
    planes = np.full((3, 3, 16, 16), 0.18) * np.array([1, 0, 8])[:, None, None]
    write_exr("in/%d.exr", planes)
    assert "values above 1" in unchanged("in", "-o", "out.mkv", "--lossless", "--fps", 24).err
    assert video_stream("out.mkv")["r_frame_rate"] == "24/1"
    assert list(samples("out.mkv", "rgb24")[:3]) == pytest.approx([255, 118, 0], abs=1)
    unchanged("out.mkv", "-o", "back/%d.exr")
    assert np.frombuffer(samples("back/1.exr"), "f")[::256] == pytest.approx([0.18, 0, 1], abs=1e-4)


def test_exr_channels_that_are_not_decoded_are_announced(unchanged):
    write_exr("in/%d.exr", np.zeros((1, 4, 16, 16)))
    path = Path("in/1.exr")
    path.write_bytes(path.read_bytes().replace(b"A\0\2\0\0\0", b"Z\0\2\0\0\0"))
    assert "the other channels (Z)" in unchanged("in").err
