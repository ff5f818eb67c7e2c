"""YUV, grey and deep frames, tags, strength and still frames, through both libraries.

The cases that need only an engine are run on plans too.
"""

import warnings

import numpy as np
import pytest

from mtu_runtime import Engine, FrameError, MtuError
from support.libraries import pushed, restored
from support.models import as_type, panning
from support.pictures import expected_planes, flat, in_layout, yuv_clip


def through(engine, frames, **options):
    return flat(pushed(engine.session(**options), frames))


@pytest.mark.parametrize(
    ("bits", "options"),
    [
        (8, {}),
        (8, {"matrix": "bt709", "full_range": True}),
        (10, {"matrix": "bt2020"}),
        (None, {}),
    ],
)
def test_yuv_gets_the_change_that_its_rgb_would(engine, bits, options):
    clip = yuv_clip(3, bits=bits)
    expected = flat(expected_planes(lambda rgb: restored(engine, rgb), clip, bits=bits, **options))
    results = through(engine, clip, layout="i420", bits=bits, **options)
    rounding, top = (0.5, 2**bits - 1) if bits else (0, 1)
    assert np.abs(expected - flat(clip)).max() > 0.02 * top
    np.testing.assert_allclose(results, expected, atol=rounding + 2e-4 * top, rtol=0)


@pytest.mark.parametrize(("layout", "bits"), [("i420", 8), ("nv12", 8), ("p010", 10)])
def test_one_array_and_planes_with_strides_are_alike(engine, layout, bits):
    clip = yuv_clip(3, 18, bits=bits)  # U then ends in the middle of a row of the array
    planar = pushed(engine.session(layout="i420", bits=bits, scale=0.6), clip)
    session = engine.session(layout=layout, scale=0.6)
    for joined in (True, False):
        frames = [in_layout(planes, layout, joined=joined) for planes in clip]
        if not joined:
            frames = [tuple(np.pad(p, [(0, 0), (0, 6)])[:, :-6] for p in f) for f in frames]
        results = pushed(session, frames)
        assert [*map(np.shape, results[0])] == [*map(np.shape, frames[0])]
        expected = [in_layout(planes, layout, joined=joined) for planes in planar]
        np.testing.assert_array_equal(flat(results), flat(expected))


@pytest.mark.parametrize(
    ("layout", "dtype"), [("i420", "u1"), ("nv12", "u1"), ("p010", "u2"), ("i420", "f4")]
)
@pytest.mark.parametrize("scale", [1, 0.5])
def test_what_the_model_leaves_alone_stays_bit_for_bit(load, identity_onnx, layout, dtype, scale):
    """Noise is far outside RGB's gamut, and fills P010's spare bits too."""
    shapes = [(21, 37), *([(11, 19)] * 2 if layout == "i420" else [(11, 38)])]
    random, top = np.random.default_rng(0).random, 1.5 if dtype == "f4" else np.iinfo(dtype).max
    clip = [tuple((random(shape) * top).astype(dtype) for shape in shapes) for _ in range(3)]
    results = through(load(identity_onnx), clip, layout=layout, scale=scale)
    np.testing.assert_array_equal(results, flat(clip))


@pytest.mark.parametrize(("width", "matrix"), [(1278, "bt601"), (1280, "bt709")])
def test_the_size_chooses_the_matrix(load, small_onnx, width, matrix):
    engine, options = load(small_onnx), {"layout": "i420", "scale": 0.125}
    clip = [tuple(np.tile(p, 40)[:, : width * p.shape[1] // 38] for p in yuv_clip(1, 16)[0])]
    by_size = through(engine, clip, **options)
    for other in ("bt601", "bt709"):
        assert (through(engine, clip, matrix=other, **options) == by_size).all() == (
            other == matrix
        )


@pytest.mark.parametrize("steps", [(1, 1), (1, 2), (2, 1), (4, 4)])
def test_planes_may_have_any_subsampling(small_onnx, steps):
    engine, clip = Engine(small_onnx, device="cpu"), yuv_clip(3, 20, 36, bits=12, steps=steps)
    expected = expected_planes(lambda rgb: restored(engine, rgb), clip, bits=12, steps=steps)
    results = through(engine, clip, layout="yuv", bits=12)
    np.testing.assert_allclose(results, flat(expected), atol=0.5 + 2e-4 * 4095, rtol=0)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
def test_grey_frame_is_restored_as_grey_rgb_is(engine, dtype):
    rgb = np.array(as_type(panning(3, 20, 38), dtype))[..., [1, 1, 1]]
    expected = restored(engine, rgb)[..., 0]
    for grey in (rgb[..., 0], rgb[..., :1]):
        results = restored(engine, grey, layout="gray")
        assert results.shape == grey.shape and results.dtype == dtype
        unit = 1e-4 if dtype == np.float32 else 1
        np.testing.assert_allclose(results.reshape(expected.shape), expected, atol=unit, rtol=0)


@pytest.mark.parametrize("options", [{}, {"scale": 0.5, "strength": 1.5}])
def test_frame_with_no_colour_gets_none(engine, options):
    frames = np.array(as_type(panning(9, 20, 38), np.float32))[..., [1, 1, 1]]
    coloured = [1, 2]  # their slots are used again, by grey frames
    nearly = frames.copy()
    nearly[:, -1, -1, 2] += 1e-6
    frames[coloured] = nearly[coloured]
    results, plain = (restored(engine, clip, **options) for clip in (frames, nearly))
    spreads = np.ptp(results, axis=-1).max((1, 2))
    assert np.flatnonzero(spreads).tolist() == coloured and spreads[coloured].min() > 0.01
    unclipped = ((plain > 0) & (plain < 1)).all(-1)
    np.testing.assert_allclose(results.mean(-1)[unclipped], plain.mean(-1)[unclipped], atol=1e-4)


@pytest.mark.parametrize(("bits", "neutral"), [(8, 128), (16, 32768), (None, 0)])
def test_neutral_chroma_stays_neutral(engine, bits, neutral):
    clip = [(y, *[np.full_like(u, neutral)] * 2) for y, u, _ in yuv_clip(3, bits=bits)]
    results = pushed(engine.session(layout="i420", matrix="bt709"), clip)
    for (y, u, v), given in zip(results, clip, strict=True):
        assert (y != given[0]).any() and (u == neutral).all() and (v == neutral).all()


@pytest.mark.parametrize("scale", [1, 0.5])
def test_bits_says_where_white_is(engine, scale):
    frames = np.array(panning(3, 20, 38), np.uint16) * 4 + 3
    frames[:, :5] = 1023
    exact = restored(engine, frames / np.float32(1023), scale=scale) * 1023
    results = restored(engine, frames, bits=10, scale=scale)
    assert np.abs(results - exact).max() < 0.51 and results.max() == 1023


@pytest.mark.parametrize("layout", ["rgb", "i420"])
def test_value_beyond_the_bits_is_refused_and_leaves_no_trace(engine, layout):
    clip = [in_layout(planes, "i420", joined=True) for planes in yuv_clip(4, bits=10)]
    clip = clip if layout == "i420" else [f.astype(np.uint16) for f in panning(4, 20, 38)]
    session, spoilt = engine.session(layout=layout, bits=10), clip[0].copy()
    spoilt[-1, -1] = 1024
    results = [result for frame in clip[:3] for result in session.push(frame)]
    with pytest.raises(FrameError, match="above 1023, though bits is 10"):
        session.push(spoilt)
    results += pushed(session, clip[3:])
    np.testing.assert_array_equal(results, restored(engine, clip, layout=layout, bits=10))


@pytest.mark.parametrize(
    ("peaks", "options", "warns_at"),
    [
        ([1023] * 10, {}, [7]),
        ([0, 4095], {}, [2]),
        ([1023] * 2, {"bits": 16}, []),
        ([0] * 2, {}, []),
        ([500, 3000, 4096, *[500] * 7], {}, []),
    ],
)
def test_clip_that_plainly_needs_bits_is_warned_of_once(engine, peaks, options, warns_at):
    session, warned = engine.session(scene_cuts=False, **options), []
    frames = [np.full((4, 4, 3), peak, np.uint16) for peak in peaks]
    for index, frame in enumerate([*frames, None, frames[-1], None]):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            session.flush() if frame is None else session.push(frame)
        warned += [index for warning in caught if "bits=10" in str(warning.message)]
    assert warned == warns_at


@pytest.mark.parametrize(
    ("options", "frame", "words"),
    [
        ({"layout": "nv12"}, np.zeros((12, 8), "u2"), "(?i)p010"),
        ({"layout": "p010"}, np.zeros((12, 8), "u1"), "(?i)nv12"),
        ({"layout": "i420"}, np.zeros((12, 7), "u1"), "even"),
        ({"layout": "i420"}, np.full((12, 8), np.nan, "f4"), "NaN"),
        ({"bits": 10}, np.zeros((8, 8, 3), "u1"), "bits is 10"),
    ],
)
def test_frame_that_does_not_fit_the_options_is_refused(engine, options, frame, words):
    with pytest.raises(FrameError, match=words):
        engine.session(**options).push(frame)


@pytest.mark.parametrize("option", [{"bits": 7}, {"bits": 17}, {"matrix": 3}, {"matrix": 14}])
def test_bad_depth_or_matrix_is_refused(engine, option):
    with pytest.raises(MtuError, match=next(iter(option))):
        engine.session(**option)


@pytest.mark.parametrize("layout", ["rgb", "nv12"])
def test_strength_holds_from_the_next_result(engine, layout):
    frames = [in_layout(planes, "nv12", joined=True) for planes in yuv_clip(6)]
    if layout == "rgb":  # these floats pass white, which strength 0 must not clamp
        frames = [frame / np.float32(100) for frame in np.minimum(panning(6, 20, 38), 190)]
    whole, half = (restored(engine, frames, layout=layout, strength=s) for s in (1, 0.5))
    session, results = engine.session(layout=layout), []
    for frame, strength in zip(frames, [1, 1, 1, 0, 0.5, 1], strict=True):
        session.strength = strength
        results += session.push(frame)
    with pytest.raises(MtuError, match="strength is 3"):
        session.strength = 3
    np.testing.assert_array_equal(
        results + session.flush(), [whole[0], frames[1], half[2], *whole[3:]]
    )


def test_tag_comes_back_with_its_frame(engine):
    frames, session = panning(8, 20, 38), engine.session(strength=0)
    session.push(frames[0], tag=99)
    session.reset()
    pairs = [pair for i, frame in enumerate(frames) for pair in session.push(frame, tag=i << 40)]
    results, tags = zip(*pairs, *session.flush(), strict=True)
    np.testing.assert_array_equal(results, frames)
    assert tags == tuple(i << 40 for i in range(8))


@pytest.mark.parametrize("layout", ["rgb", "nv12"])
def test_still_frames_pass_untouched_and_are_counted(engine, layout):
    moving = [in_layout(planes, "nv12", joined=True) for planes in yuv_clip(3, 36, 48)]
    moving = moving if layout == "nv12" else panning(3)
    frames = [moving[0]] * 5 + moving[1:] + [moving[-1]] * 6
    session = engine.session(layout=layout, skip_still=True, scene_cuts=False)
    results = pushed(session, frames)
    untouched = [i for i, frame in enumerate(frames) if np.array_equal(results[i], frame)]
    assert untouched == [0, 1, 2, 10, 11, 12] and session.skipped_frames == 6
    # The change fades in. The first step reads skipped frames, and no state of theirs.
    changes = [np.abs(results[i].astype(int) - frames[i]).mean() for i in (3, 4, 5)]
    assert 0.2 < changes[0] / changes[2] < 0.45 and 0.5 < changes[1] / changes[2] < 0.85
    np.testing.assert_array_equal(pushed(session, frames), results)
    always = engine.session(layout=layout, skip_still=True)
    np.testing.assert_array_equal(pushed(always, moving), restored(engine, moving, layout=layout))
    assert always.skipped_frames == 0
