"""A session's scale and strength in both libraries, and the choice of a scale."""

import json
from fractions import Fraction

import cv2
import numpy as np
import pytest
import skimage.data

from mtu_runtime import MtuError, Session
from mtu_video._pixels.auto_scale import choose_scale
from support.libraries import restored
from support.models import as_type, panning


def enlarged(change, height, width):
    """Bicubic, after the correction for the shrink's averaging."""
    margins = ((3, 3), (3, 3), (0, 0))
    sides = list(zip(change.shape[:2], (height, width), strict=True))
    down, across = (
        np.float32([0, 1, 0]) + np.float32([-1, 2, -1]) * (1 - (small / full) ** 2) / 24
        for small, full in sides
    )
    change = cv2.sepFilter2D(np.pad(change, margins, "edge"), -1, across, down)
    for small, full in sides:
        places = (np.arange(full) + 0.5) * small / full + 2.5
        away = np.abs(places[:, None] - np.arange(small + 6))
        near, far = np.polyval([1.25, -2.25, 0, 1], away), np.polyval([-0.75, 3.75, -6, 3], away)
        weights = np.select([away < 1, away < 2], [near, far])
        change = np.tensordot(weights, change, 1).swapaxes(0, 1)
    return change


@pytest.mark.parametrize(
    ("size", "scale", "strength"),
    [
        ((40, 48), 0.5, 1),
        ((37, 59), 1 / 3, 2),
        ((45, 70), 0.9, 0.5),
        ((3, 100), 0.125, 1),
        ((22, 31), 1, 1.5),
    ],
)
def test_model_runs_on_the_shrunk_frame_and_its_change_is_added(
    load, small_onnx, size, scale, strength
):
    engine, frames = load(small_onnx), as_type(panning(5, *size), np.float32)
    small_size = [max(int(side * scale + 0.5), 1) for side in size[::-1]]
    small = np.array([cv2.resize(f, small_size, interpolation=cv2.INTER_AREA) for f in frames])
    changes = strength * (restored(engine, small, scene_cuts=False) - small)
    expected = np.clip(np.add(frames, [enlarged(change, *size) for change in changes]), 0, 1)
    assert np.abs(expected - frames).max() > 0.01
    results = restored(engine, frames, scene_cuts=False, scale=scale, strength=strength)
    np.testing.assert_allclose(results, expected, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
@pytest.mark.parametrize("scale", [1, 0.6, 0.125])
def test_what_is_left_alone_stays_exact(load, small_onnx, identity_onnx, dtype, scale):
    top = 1 if dtype == np.float32 else np.iinfo(dtype).max
    noise = np.random.default_rng(0).uniform(-0.2, 1.2, (7, 30, 43, 3))
    frames = (noise.clip(0, 1) * top).astype(dtype)
    frames[:, 10:] = top
    np.testing.assert_array_equal(restored(load(identity_onnx), frames, scale=scale), frames)
    frames = noise.astype(dtype) if dtype == np.float32 else frames  # not even clamped
    results = restored(load(small_onnx), frames, scale=scale, strength=0)
    np.testing.assert_array_equal(results, frames)


@pytest.mark.parametrize(
    ("name", "value", "allowed"),
    [
        *(("scale", value, "0.125 to 1") for value in (0, 0.124, 1.01, float("nan"))),
        *(("strength", value, "0 to 2") for value in (-0.1, 2.5, float("inf"))),
    ],
)
def test_bad_value_is_refused_with_the_range(load, small_onnx, name, value, allowed):
    with pytest.raises(MtuError, match=f"{name} is {value}. Give a number from {allowed}"):
        load(small_onnx).session(**{name: value})


@pytest.mark.parametrize("value", ["auto", None])
def test_what_is_no_number_is_refused_before_the_model_loads(value):
    with pytest.raises(MtuError, match=f"scale is {value!r}. .* 0.125 to 1"):
        Session("missing.onnx", scale=value)


def test_bench_takes_a_scale_and_a_strength(command, small_onnx, monkeypatch):
    frame_options, push = set(), Session.push
    monkeypatch.setattr(
        Session, "push", lambda s, f: frame_options.add(s._frame_options) or push(s, f)
    )
    options = ("--size", "60x30", "--frames", 2, "--scale", "1/4", "--strength", 1.5, "--json")
    report = json.loads(command("bench", small_onnx, *options).out)
    (used,) = frame_options
    assert (report["scale"], report["strength"]) == (used.scale, used.strength) == (0.25, 1.5)
    for wrong in ("2", "1/0", "half"):
        command("bench", "--scale", wrong, ok=False).assert_refused("0.125 to 1")


def moving(speed, side=480, photo="astronaut", dtype=np.uint8):
    """Two frames of a pan, blurred by their own motion."""
    picture = cv2.resize(getattr(skimage.data, photo)(), (2 * side, side))
    picture = cv2.blur(picture, (max(speed // 2, 1), 1))
    return as_type([picture[:, left : left + 4 * side // 3] for left in (0, speed)], dtype)


@pytest.mark.parametrize(
    ("speed", "side", "dtype", "scale"),
    [
        (8, 480, np.uint8, 1),
        (36, 480, np.uint16, Fraction(1, 2)),
        (60, 1080, np.float32, Fraction(1, 3)),
        (200, 2160, np.uint8, Fraction(1, 8)),
        (28, 236, np.uint8, 1),
    ],
)
def test_auto_follows_the_motion_and_leaves_small_frames_whole(speed, side, dtype, scale):
    choice = choose_scale([moving(speed, side, dtype=dtype)])
    assert choice.scale == scale and choice.motion == pytest.approx(speed, rel=0.15)
    assert f"--scale {scale} " in str(choice)


def test_auto_takes_no_notice_of_cuts_flat_pictures_and_repeats():
    fast, other = moving(36), moving(36, photo="coffee")
    other[0][:90, :90] = fast[0][:90, :90]  # a logo stays through a cut
    flat, speck = np.zeros_like(fast[0]), np.zeros((1, 1, 3), np.uint8)
    idle = [(speck, speck + 1), (fast[0], other[0]), (flat, flat + 9), (fast[0], fast[0])]
    assert "1, since no motion could be measured" in str(choose_scale(idle))
    assert choose_scale([*idle, fast]) == choose_scale([fast])
