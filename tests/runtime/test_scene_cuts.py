import numpy as np
import pytest

from mtu_runtime import Session
from mtu_runtime._native.frames import host_frame
from mtu_runtime._native.scene_cuts import SceneCuts, thumbnail_of
from support.models import panning, two_shots


def cuts_in(frames):
    finder = SceneCuts()
    return [i for i, frame in enumerate(frames) if finder.is_cut(thumbnail_of(host_frame(frame)))]


@pytest.mark.parametrize("lengths", [(7, 8), (1, 3), (2, 1), (5, 2)])
def test_output_equals_the_shots_run_apart(small_onnx, lengths):
    first, second = (shot[:length] for shot, length in zip(two_shots(), lengths, strict=True))
    third = panning(3, 72, 96, photo="chelsea")
    session = Session(small_onnx)
    apart = [frame for shot in (first, second, third) for frame in session.process(shot)]
    np.testing.assert_array_equal(list(session.process(first + second + third)), apart)
    assert not np.array_equal(
        list(Session(small_onnx, scene_cuts=False).process(first + second + third)), apart
    )


@pytest.mark.parametrize("speed", [0, 15, 50])
def test_pan_is_no_cut(speed):
    assert cuts_in(panning(7, 120, 160, speed=speed)) == []


@pytest.mark.parametrize(("gain", "lift"), [(1, 90), (2.5, 0), (0.3, 0), (1, 255)])
@pytest.mark.parametrize("length", [1, 2])
def test_flash_is_no_cut(gain, lift, length):
    frames = np.array(panning(8, 120, 160), float)
    frames[3 : 3 + length] = frames[3 : 3 + length] * gain + lift
    assert cuts_in(frames.clip(0, 255).astype(np.uint8)) == []


@pytest.mark.parametrize("grain", [0, 3])
@pytest.mark.parametrize("length", [1, 2, 5])
@pytest.mark.parametrize("levels", [(0, 255), (255, 0), (128, 255), (255, 128), (40, 90)])
def test_flat_pictures_are_cut_apart_at_once(levels, length, grain):
    noise = np.random.default_rng(0).integers(-grain, grain + 1, (length + 4, 48, 64, 3))
    frames = np.repeat(levels, (length, 4))[:, None, None, None] + noise
    assert cuts_in(frames.clip(0, 255).astype(np.uint8)) == [length]


def test_fade_and_noise_are_no_cuts():
    fade = [
        (frame * (1 - index / 19)).astype(np.uint8)
        for index, frame in enumerate(panning(20, 120, 160))
    ]
    assert cuts_in(fade[:-1]) == []
    assert cuts_in(np.random.default_rng(0).integers(0, 256, (8, 48, 64, 3), np.uint8)) == []


def test_cut_is_found_behind_black_bars_in_the_dark_and_within_one_scene():
    first, second = two_shots(120, 160)
    assert cuts_in([np.pad(frame, [(30, 30), (0, 0), (0, 0)]) for frame in first + second]) == [7]
    assert cuts_in([frame // 6 for frame in first + second]) == [7]
    assert cuts_in(first + panning(4, 120, 160, top=330)) == [7]
    assert cuts_in([*first, 0 * first[0], *second]) == [7, 8]
