"""PyAV's frames in and out of a session."""

from fractions import Fraction

import av
import numpy as np
import pytest

from mtu_runtime import Engine, FrameError
from mtu_video._pixels.colour import to_rgb
from mtu_video._pixels.pixel_formats import layout_of
from support.libraries import pushed
from support.media import write_frames
from support.models import panning, two_shots

TAGS = ("pts", "time_base", "duration", "colorspace", "color_range", "color_trc", "color_primaries")


@pytest.fixture(scope="module")
def engine(small_onnx):
    with Engine(small_onnx, device="cpu", threads=1) as engine:
        yield engine


def decoded(path):
    with av.open(path) as video:
        return list(video.decode(video=0))


def content(frame):
    """The samples of each plane, without the padding of its rows."""
    size = 1 + (layout_of(frame.format.name).bits > 8)
    rows = (np.frombuffer(plane, "u1").reshape(plane.height, -1) for plane in frame.planes)
    return [r[:, : p.width * size].tobytes() for r, p in zip(rows, frame.planes, strict=True)]


def planar(frame):
    return frame.reformat(format=layout_of(frame.format.name).planar_name)


@pytest.mark.parametrize(
    "options",
    [
        "-pix_fmt yuv420p",
        "-pix_fmt yuv422p10le -colorspace bt2020nc -color_range pc -color_trc smpte2084",
        "-pix_fmt gray",
        "-pix_fmt bgra",
    ],
)
def test_results_are_what_mtu_run_writes(engine, command, small_onnx, options):
    first, second = two_shots(35, 51)
    write_frames("in.mkv", first[:4] + second[:3], "-c:v", "ffv1", *options.split())
    command("run", small_onnx, "in.mkv", "-o", "out.mkv", "--lossless", "--threads", 1)
    given = decoded("in.mkv")
    results = list(engine.session().process(given))
    for result, written, frame, again in zip(
        results, decoded("out.mkv"), given, decoded("in.mkv"), strict=True
    ):
        assert content(planar(result)) == content(planar(written)) != content(planar(frame))
        assert content(planar(frame)) == content(planar(again))
        assert result.format.name == frame.format.name
        assert [getattr(result, tag) for tag in TAGS] == [getattr(frame, tag) for tag in TAGS]


@pytest.mark.parametrize(
    "name", ["nv12", "nv21", "p010le", "yuyv422", "uyvy422", "rgb24", "abgr", "rgb48le"]
)
def test_packed_format_is_restored_as_its_planes_are(engine, name):
    rgb = [av.VideoFrame.from_ndarray(frame, "rgb24") for frame in panning(3, 20, 38)]
    frames = [frame.reformat(format=name) for frame in rgb]
    results = pushed(engine.session(), frames)
    expected = pushed(engine.session(), map(planar, frames))
    assert {result.format.name for result in results} == {name}
    assert [content(planar(result)) for result in results] == [*map(content, expected)]


@pytest.mark.parametrize("name", ["gbrp", "gbrp10le", "yuv420p", "yuvj444p"])
def test_black_and_white_film_stays_so(engine, name):
    """mtu-run gives a session the RGB of these, whose channels must be exactly equal."""
    grey = [np.ascontiguousarray(frame[..., [1, 1, 1]]) for frame in panning(3, 20, 38)]
    frames = [av.VideoFrame.from_ndarray(frame, "rgb24").reformat(format=name) for frame in grey]
    for frame in frames + pushed(engine.session(), frames):
        assert not np.ptp(to_rgb(frame), axis=-1).any()


def test_caller_may_reuse_a_frame_and_its_memory(engine):
    pixels = np.random.default_rng(0).integers(0, 256, (4, 8, 8, 4), np.uint8)
    buffer, session, results = pixels[0].copy(), engine.session(strength=0), []
    frame = av.VideoFrame.from_numpy_buffer(buffer, "rgba")
    frame.time_base = Fraction(1, 25)
    for frame.pts, buffer[:] in enumerate(pixels):
        results += session.push(frame)
    results += session.flush()
    assert [result.pts for result in results] == [0, 1, 2, 3]
    np.testing.assert_array_equal([result.to_ndarray() for result in results], pixels)


def test_options_overrule_the_tags(engine):
    frame = av.VideoFrame.from_ndarray(panning(1)[0], "rgb24").reformat(format="yuv420p")
    (overruled,) = pushed(engine.session(matrix="bt2020", full_range=True), [frame])
    (plain,) = pushed(engine.session(), [frame])
    frame.colorspace, frame.color_range = 9, 2
    assert content(overruled) == content(*pushed(engine.session(), [frame])) != content(plain)


@pytest.mark.parametrize("name", ["pal8", "gray16be", "gbrpf32le", "rgb565le", "bayer_rggb8"])
def test_format_that_cannot_be_read_names_the_remedy(engine, name):
    with pytest.raises(FrameError, match=f"{name}.*reformat"):
        engine.session().push(av.VideoFrame(8, 8, name))
