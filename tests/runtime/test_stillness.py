"""Telling motion from noise, compression and flicker, and the steps that follow from it."""

import functools

import cv2
import numpy as np
import pytest
import skimage.data

from mtu_runtime import Session
from mtu_runtime._native.stillness import planned_steps, skipped_frames
from mtu_runtime.internal.sessions import scene_cuts_in
from mtu_train._synthesis.compression import _through_h264
from support.models import as_type, two_shots
from support.stillness import bursts, noisy, with_object

COUNT, HEIGHT, WIDTH = 6, 150, 202


@functools.cache
def picture(name):
    if name != "text":
        return getattr(skimage.data, name)()[60 : 60 + HEIGHT, 100:400].astype(np.float32)
    page = np.full((HEIGHT, 300, 3), 250, np.uint8)
    for line in range(1, 7):
        cv2.putText(page, "On the motion of bodies", (4, 23 * line), 0, 0.7, (10,) * 3, 1, 16)
    return page.astype(np.float32)


def still(scene):
    return [scene[:, :WIDTH]] * COUNT


def pan(scene, speed):
    return [scene[:, speed * i :][:, :WIDTH] for i in range(COUNT)]


def lit(frames, light):
    return [light(frame, (-1) ** i) for i, frame in enumerate(frames)]


def through_jpeg(frames):
    options = cv2.IMWRITE_JPEG_QUALITY, 50
    return [cv2.imdecode(cv2.imencode(".jpg", frame, options)[1], 1) for frame in frames]


def keyframe_halfway(frames):
    halves = np.array(frames[: COUNT // 2]), np.array(frames[COUNT // 2 :])
    return [frame for half in halves for frame in _through_h264(half, crf=28)]


BANDS = np.sin(np.arange(HEIGHT) / 20)[:, None, None]
STILL = {
    "clean": lambda s: noisy(still(s), 0),
    "noise": lambda s: noisy(still(s), 10),
    "noise in black bars": lambda s: [
        np.pad(frame, ((40, 40), (0, 0), (0, 0))) for frame in noisy(still(s), 10)
    ],
    "h264": lambda s: keyframe_halfway(noisy(still(s), 4)),
    "jpeg": lambda s: through_jpeg(noisy(still(s), 3)),
    "flicker": lambda s: noisy(lit(still(s), lambda f, sign: f * (1 + 0.08 * sign)), 2),
    "black level": lambda s: noisy(lit(still(s), lambda f, sign: f + 6 * sign), 2),
    "rolling bands": lambda s: noisy(
        lit(still(s), lambda f, sign: f * (1 + 0.04 * sign * BANDS)), 2
    ),
}
MOVING = {
    "small object": lambda s: noisy(with_object(still(s), side=6, speed=2), 3),
    "object in noise": lambda s: noisy(with_object(still(s), side=8, speed=3), 8),
    "object in flicker": lambda s: noisy(
        lit(with_object(still(s), side=8, speed=4), lambda f, sign: f * (1 + 0.03 * sign)), 3
    ),
    "object in h264": lambda s: keyframe_halfway(noisy(with_object(still(s), side=8, speed=3), 3)),
    "slow pan": lambda s: noisy(pan(s, 1), 3),
    "fast pan": lambda s: noisy(pan(s, 16), 3),
    "dark blurred pan": lambda s: noisy(pan(cv2.blur(s, (7, 1)) / 10, 7), 3),
    "soft pan": lambda s: noisy(pan(cv2.GaussianBlur(s, (0, 0), 4) / 2, 2), 3),
}
SCENES = ["astronaut", "coffee", "text"]


def still_pairs(frames):
    return [all(skipped_frames(frames[i : i + 2])) for i in range(len(frames) - 1)]


@pytest.mark.parametrize("scene", SCENES)
@pytest.mark.parametrize("case", STILL)
def test_what_is_not_motion(scene, case):
    assert skipped_frames(STILL[case](picture(scene))) == [True] * COUNT


@pytest.mark.parametrize("scene", SCENES)
@pytest.mark.parametrize("case", MOVING)
def test_what_is_motion_between_any_two_frames(scene, case):
    assert still_pairs(MOVING[case](picture(scene))) == [False] * (COUNT - 1)


def test_an_object_that_differs_only_in_colour_is_motion():
    frames = np.full((COUNT, HEIGHT, WIDTH, 3), 120.0)
    for i, frame in enumerate(frames):
        frame[50:62, 4 * i : 4 * i + 12] = 180, 120, 60
    assert not any(still_pairs(noisy(frames, 2)))


def test_a_pan_over_an_even_texture_is_not_taken_for_noise():
    grass = skimage.data.grass()[:HEIGHT, :, None].repeat(3, axis=2)
    assert not any(still_pairs(noisy(pan(grass, 24), 2)))


@pytest.mark.parametrize("size", [(36, 48), (61, 67), (1083, 1925)])
def test_an_object_is_seen_in_the_last_corner_at_any_size(size):
    frames = np.full((3, *size, 3), 90, np.uint8)
    frames[2, -3:, -3:] = 250
    assert still_pairs(frames) == [True, False]


@pytest.mark.parametrize("size", [(1, 1), (1, 9), (3, 2), (8192, 1), (5, 8192)])
def test_the_smallest_and_thinnest_frames_are_judged(size):
    frame = np.random.default_rng(0).integers(0, 256, (*size, 3), np.uint8)
    assert skipped_frames([frame] * 3) == [True] * 3


@pytest.mark.parametrize(
    "form",
    [
        lambda frames: as_type(frames, np.uint16),
        lambda frames: as_type(frames, np.float32),
        lambda frames: [np.asfortranarray(frame)[::-1] for frame in frames],
    ],
    ids=["uint16", "float32", "strided"],
)
def test_the_form_of_the_frames_does_not_matter(form):
    frames = bursts("......xx.........")
    assert skipped_frames(form(frames)) == skipped_frames(frames) != [False] * len(frames)


@pytest.mark.parametrize(
    ("motion", "thirds"),
    [
        ("......xxx......", "000012333321000"),
        (".xxx......", "3333321000"),
        (".......x", "00000123"),
        (".x...x...x...x", "33333333333333"),  # frames that a low rate repeats
        ("....x.......x..", "001233210012332"),
        (".", "3"),
        ("..", "00"),
    ],
)
def test_the_model_fades_in_ahead_of_motion_and_out_after_it(motion, thirds):
    steps = list(planned_steps(bursts(motion)))
    assert [step.share for step in steps] == pytest.approx([int(n) / 3 for n in thirds])
    assert [bool(step.skipped) for step in steps] == [n == "0" for n in thirds]
    restarts = [bool(step.first) for step in steps if not step.skipped]
    assert restarts == [a == "0" for a, b in zip("0" + thirds, thirds, strict=False) if b != "0"]


def test_alpha_is_not_looked_at(small_onnx):
    frames = [np.dstack([f, np.roll(f[..., 0], 5 * i)]) for i, f in enumerate(bursts("...."))]
    with Session(small_onnx, layout="bgra", skip_still=True) as session:
        assert np.array_equal(list(session.process(frames)), frames)


def test_a_cut_is_no_motion_and_no_fade_crosses_it():
    first, second = two_shots()
    slides = [first[0]] * 4 + [second[0]] * 4
    assert scene_cuts_in(slides) == [i == 4 for i in range(8)]
    assert skipped_frames(slides) == [True] * 8
    shares = [step.share for step in planned_steps(first[:4] + [second[0]] * 4 + first[:4])]
    assert shares == [1] * 4 + [0] * 4 + [1] * 4


def test_a_clip_that_is_joined_late_soon_decides_as_the_whole_one():
    """Resuming and workers count on this, with a longer warm-up."""
    rng = np.random.default_rng(0)
    frames = bursts("".join(rng.choice([".", "x"], 60, p=[0.85, 0.15])))
    whole = [step.share for step in planned_steps(frames)]
    assert len(set(whole)) == 4
    for start in range(0, 50, 3):
        assert [step.share for step in planned_steps(frames[start:])][5:] == whole[start + 5 :]
