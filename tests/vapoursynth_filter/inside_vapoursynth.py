"""Tests that run where VapourSynth is installed. test_vapoursynth.py starts them there."""

import os

import numpy as np
import pytest
import vapoursynth as vs

from mtu_runtime import Engine, FrameError, MtuError, Session
from mtu_vapoursynth import deblur

MODEL, LARGER = os.environ["MTU_TEST_MODEL"], np.load(os.environ["MTU_TEST_FRAMES"])
FRAMES = LARGER[:, :32, :48]


def rgb_clip(frames, on_frame=lambda n: None):
    def fill(n, f):
        on_frame(n)
        frame = f.copy()
        frame.props["Number"] = n
        for index in range(3):
            np.asarray(frame[index])[:] = frames[n][..., index]
        return frame

    count, height, width, _ = frames.shape
    blank = vs.core.std.BlankClip(width=width, height=height, length=count, format=vs.RGB24)
    return blank.std.ModifyFrame(blank, fill)


def planes(frame):
    return tuple(np.array(plane) for plane in frame)


def pixels(frames):
    return np.array([np.stack(planes(frame), -1) for frame in frames])


def by_session(model, frames, **options):
    with Session(model, **options) as session:
        return list(session.process(frames))


@pytest.fixture(scope="module")
def engine():
    with Engine(MODEL, threads=1) as engine:
        yield engine


@pytest.fixture(scope="module")
def whole(engine):
    return np.array(by_session(engine, FRAMES))


@pytest.fixture(autouse=True)
def threads():
    vs.core.num_threads = 8


@pytest.fixture
def pushed(monkeypatch):
    numbers, real = [], Session.push

    def push(session, samples, **options):
        numbers.append(options["tag"].props["Number"])
        return real(session, samples, **options)

    monkeypatch.setattr(Session, "push", push)
    return numbers


@pytest.mark.parametrize("count", [1, 8, 32])
def test_in_order_it_equals_a_session_and_computes_each_frame_once(engine, whole, pushed, count):
    vs.core.num_threads = count
    assert np.array_equal(pixels(deblur(rgb_clip(FRAMES), engine).frames()), whole)
    assert pushed == [*range(len(FRAMES))]


def test_requests_a_little_out_of_order_change_nothing(engine, whole, pushed):
    made = []
    clip = deblur(rgb_clip(FRAMES, made.append), engine)
    order = [n ^ 7 for n in range(len(FRAMES))]  # backwards within each eight
    assert np.array_equal(pixels(map(clip.get_frame, order)), whole[order])
    assert pushed == sorted(made) == [*range(len(FRAMES))]


def test_a_later_filter_may_read_its_neighbours(engine, pushed):
    list(deblur(rgb_clip(FRAMES), engine).std.AverageFrames([1] * 7).frames())
    assert pushed == [*range(len(FRAMES))]


def test_one_thread_serves_two_filters_in_a_row(engine):
    vs.core.num_threads = 1
    twice = deblur(deblur(rgb_clip(FRAMES[:6]), engine), engine)
    wanted = by_session(engine, by_session(engine, FRAMES[:6]))
    assert np.array_equal(pixels(twice.frames()), wanted)


def test_after_a_seek_the_shipped_model_is_within_50_db(pushed):
    wanted, clip = by_session(None, LARGER), deblur(rgb_clip(LARGER))
    order = [61, 57, 63, 25, 21, 20, 26, 0]
    errors = np.square(pixels(map(clip.get_frame, order)) - np.array(wanted, float)[order])
    assert errors.mean(axis=(1, 2, 3)).max() < 255**2 / 10**5
    assert pushed[:23] == [*range(41, 64)]


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_clip_shorter_than_the_window(engine, count):
    restored = pixels(deblur(rgb_clip(FRAMES[:count]), engine).frames())
    assert np.array_equal(restored, by_session(engine, FRAMES[:count]))


@pytest.mark.parametrize(
    "name",
    [
        *("YUV420P8", "YUV422P10", "YUV411P8", "YUV440P8", "YUV444P16", "YUV420PS", "YUV444PH"),
        *("RGB30", "RGB48", "RGBS", "RGBH", "GRAY8", "GRAY12", "GRAYS"),
    ],
)
def test_each_format_is_restored_as_float_rgb_is_and_keeps_its_properties(engine, name):
    def as_float(clip):
        return pixels(clip.resize.Bilinear(format=vs.RGBS).frames())

    form = vs.core.get_video_format(getattr(vs, name))
    matrix = {} if form.color_family == vs.RGB else {"matrix": vs.MATRIX_BT709}
    clip = rgb_clip(FRAMES[:4] // 2 + 64).resize.Bilinear(format=form.id, **matrix)
    restored = deblur(clip, engine)
    assert restored.format.id == form.id and restored.fps == clip.fps
    assert [dict(f.props) for f in restored.frames()] == [dict(f.props) for f in clip.frames()]
    before = as_float(clip)
    luma = np.array([0.2126, 0.7152, 0.0722])
    wanted = (by_session(engine, before.clip(0, 1)) - before) @ luma
    found = (as_float(restored) - before) @ luma
    assert np.abs(found - wanted).mean() < 0.25 * np.abs(wanted).mean()


def test_the_colour_comes_from_each_frames_properties(engine):
    clip = rgb_clip(FRAMES[:4]).resize.Bilinear(format=vs.YUV420P10, matrix=vs.MATRIX_BT709)
    parts = [
        (clip.std.SetFrameProps(_Matrix=9, _Range=vs.RANGE_LIMITED), {"matrix": "bt2020"}),
        (clip.std.SetFrameProps(_Range=vs.RANGE_FULL), {"matrix": "bt709", "full_range": True}),
        (clip.std.RemoveFrameProps(["_Matrix", "_Range"]), {}),
    ]
    restored = deblur(vs.core.std.Splice([part for part, _ in parts]), engine, strength=0.5)
    given = [planes(frame) for frame in clip.frames()]
    options = {"layout": "yuv", "bits": 10, "strength": 0.5}
    wanted = [f for _, colour in parts for f in by_session(engine, given, **options, **colour)]
    np.testing.assert_equal([planes(frame) for frame in restored.frames()], wanted)


def test_stacks_and_scale_reach_the_session():
    restored = deblur(rgb_clip(FRAMES[:3]), stacks=1, scale=0.5, device="cpu")
    wanted = by_session(None, FRAMES[:3], stacks=1, scale=0.5)
    assert np.array_equal(pixels(restored.frames()), wanted)


def test_it_goes_on_after_a_step_has_failed(engine, whole, monkeypatch):
    def fail(session, *_, **__):
        session.reset()
        raise MtuError("Out of memory.")

    clip = deblur(rgb_clip(FRAMES), engine)
    clip.get_frame(3)
    with monkeypatch.context() as patches, pytest.raises(vs.Error, match="Out of memory"):
        patches.setattr(Session, "push", fail)
        clip.get_frame(4)
    assert np.array_equal(pixels(map(clip.get_frame, [4, 5])), whole[4:6])


def test_interlaced_frames_get_a_warning(engine):
    with pytest.warns(UserWarning, match="Deinterlace"):
        deblur(rgb_clip(FRAMES[:2]).std.SetFieldBased(2), engine).get_frame(0)


def test_what_cannot_work_is_refused_on_the_scripts_line(engine):
    clip, blank = rgb_clip(FRAMES), vs.core.std.BlankClip
    for wrong, words in [
        ("video.mp4", "VideoNode"),
        (vs.core.std.Splice([clip, blank()], mismatch=True), "varies"),
        (blank(format=vs.GRAY32), "8 to 16 bits"),
    ]:
        with pytest.raises(FrameError, match=words):
            deblur(wrong, engine)
    for options, words in [
        ({"model": engine, "scale": 3}, "0.125 to 1"),
        ({"model": engine, "device": "cpu"}, "to the Engine"),
        ({"stacks": 3}, "1, 2 or 4"),
        ({"model": "missing.onnx"}, "missing.onnx"),
    ]:
        with pytest.raises(MtuError, match=words):
            deblur(clip, **options)
