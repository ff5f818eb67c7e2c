from dataclasses import replace

import cv2
import numpy as np
import pytest
import skimage.data

from mtu_train._learning.recipe import Recipe
from mtu_train._learning.tracks import Track
from mtu_train._material.material import Material
from mtu_train._material.training_clip import TrainingClip, estimate_flow
from mtu_train._synthesis import curves
from mtu_train._synthesis.camera import Camera, random_camera
from mtu_train._synthesis.filming import (
    Layer,
    average_frames,
    blur_along_motion,
    cut_out,
    film,
    random_path,
)
from mtu_train._synthesis.footage import Footage

PAN = np.outer(np.arange(-32, 33) / 16, [20, 0, 0, 0])  # 20 pixels a frame
CURVES = [curves.gamma(1), curves.gamma(2.6), curves.logarithmic(6.5), curves.hlg()]


def filmed(camera, picture=None, path=PAN, frames=2):
    picture = skimage.data.astronaut() if picture is None else picture
    layers = [Layer(camera.to_light(picture), path)]
    return film(np.random.default_rng(0), layers, camera, frames, (192, 160))


def detail(frames):
    return np.diff(frames.astype(float), axis=2).std()


def test_flow_is_the_motion_that_the_frames_show():
    path = random_path(np.random.default_rng(0), 4, 8)
    clip = filmed(Camera(readout=1 / 720), path=path, frames=4)
    error = np.median(np.abs(clip.flow[1:] - estimate_flow(clip.sharp)[1:]))
    assert error < 0.5 < np.abs(clip.flow).mean()
    assert detail(clip.blurry) < detail(clip.sharp)


@pytest.mark.parametrize("curve", [*CURVES, curves.s_curve(2.4, 0.95)])
def test_a_curve_gives_every_level_back(curve):
    levels = np.arange(256, dtype=np.uint8)[None]
    np.testing.assert_array_equal(np.rint(curve.to_levels(curve.to_light(levels))), levels)


@pytest.mark.parametrize(("exponent", "grey"), [(1, 127.5), (2, 180)])
def test_blur_averages_light(exponent, grey):
    stripes = np.tile(np.repeat(np.uint8([0, 255]), 5)[:, None], (400, 40, 3))
    clip = filmed(Camera(exposure=1, curve=curves.gamma(exponent)), stripes)
    assert clip.blurry.mean() == pytest.approx(grey, abs=1.5)


def test_rolling_shutter_leans_an_upright_line():
    line = np.zeros((400, 400, 3), np.uint8)
    line[:, 199:202] = 255
    frame = filmed(Camera(readout=1 / 200), line).sharp[1, ..., 0].astype(float)
    places = frame @ np.arange(192) / frame.sum(1)
    assert places[30] - places[130] == pytest.approx(10, abs=0.3)


def test_a_stabiliser_takes_out_the_motion_and_leaves_the_blur():
    shaky, steady = (filmed(Camera(exposure=1, stabilisation=share)) for share in (0, 0.75))
    for flow in (steady.flow, estimate_flow(steady.sharp)):
        assert np.median(flow[1], axis=(0, 1)) == pytest.approx((5, 0), abs=0.1)
    np.testing.assert_allclose(steady.blurry[0, :, :-15], shaky.blurry[0, :, 15:], atol=1)


def test_a_stabiliser_moves_every_layer_by_the_motion_of_the_backmost():
    light = np.ones((400, 400, 4), np.float32)
    layers = [Layer(light[..., :3].copy(), PAN), Layer(light, 1.5 * PAN)]
    clip = film(np.random.default_rng(0), layers, Camera(stabilisation=1), 2, (64, 64))
    assert clip.flow[1, 8, 8] == pytest.approx((10, 0))


@pytest.mark.parametrize("curve", CURVES)
def test_both_frames_have_the_same_grain_at_its_stated_level(curve):
    clip = filmed(Camera(curve=curve, noise=4), np.full((400, 400, 3), 128, np.uint8))
    assert clip.sharp.std() == pytest.approx(4, rel=0.1)
    assert np.abs(clip.sharp.astype(int) - clip.blurry).max() <= 1


def test_lens_sensor_and_sharpening_act_on_the_picture():
    camera = Camera(exposure=0)
    plain = filmed(camera).sharp
    soft, crisp, mosaic = (
        filmed(replace(camera, **change)).sharp
        for change in ({"softness": 1}, {"sharpening": 1}, {"mosaic": True})
    )
    assert 1.1 * detail(soft) < detail(plain) < detail(crisp) / 1.1
    assert 25 < cv2.PSNR(mosaic[0], plain[0]) < 45


def test_only_blended_frames_have_ghosts_and_they_keep_their_brightness():
    rng = np.random.default_rng(0)
    cameras = [random_camera(rng, blurs=True) for _ in range(200)]
    blended = [camera for camera in cameras if camera.subframes]
    assert 52 < len(blended) < 82  # a third
    for camera in blended:
        black, grey, white = camera.to_light(np.uint8([[0, 100, 200]]))[0]
        assert grey == pytest.approx((black + white) / 2) and not camera.noise


def test_half_of_the_shutters_are_short():
    rng = np.random.default_rng(0)
    cameras = [random_camera(rng, blurs=True) for _ in range(300)]
    exposures = [camera.exposure for camera in cameras if not camera.subframes]
    assert min(exposures) < 0.15 and 0.4 < np.median(exposures) < 0.6 and max(exposures) > 0.9


def test_a_fifth_of_the_cameras_are_stabilised():
    rng = np.random.default_rng(0)
    assert 45 < sum(random_camera(rng, blurs=True).stabilisation > 0 for _ in range(300)) < 75


def test_some_cut_outs_are_only_thin_shapes():
    rng, light = np.random.default_rng(0), np.ones((448, 448, 3), np.float32)
    masks = [cut_out(rng, light)[..., 3] for _ in range(30)]
    thin = [cv2.erode(mask, np.ones((21, 21))).sum() < 0.03 * mask.sum() for mask in masks]
    assert 6 < sum(thin) < 20


def footage_of_a_wall(folder, level):
    """Its one photograph is plain, so any shape in its clips was drawn."""
    cv2.imwrite(str(folder / "wall.png"), np.full((128, 128, 3), level, np.uint8))
    return Footage(Material([], [folder / "wall.png"], []), 96)


def is_streaked(frame):
    """Most of it changes far more across one direction than along it."""
    grey = cv2.GaussianBlur(frame[..., 1].astype(np.float32), (0, 0), 1)
    stronger, weaker = cv2.cornerEigenValsAndVecs(grey, 21, 3)[..., :2].transpose(2, 0, 1)
    return np.mean(stronger > 4 * weaker + 1) > 0.5


def test_most_sharp_clips_show_strands(tmp_path):
    footage, rng = footage_of_a_wall(tmp_path, 128), np.random.default_rng(0)
    frames = [footage._filmed(rng, Camera(exposure=0)).sharp[0] for _ in range(20)]
    assert 10 <= sum(map(is_streaked, frames)) <= 18


def sweeps_past_a_dim_background(clip):
    sideways = np.median(clip.flow[1:, ..., 0], axis=(1, 2))
    return np.quantile(clip.sharp, 0.1) < 120 and sideways.mean() > 3 * sideways.std()


@pytest.mark.parametrize(("exposure", "least", "most"), [(0.2, 6, 13), (0.3, 0, 3)])
def test_posts_pass_often_only_at_a_brief_shutter(tmp_path, exposure, least, most):
    footage, rng = footage_of_a_wall(tmp_path, 255), np.random.default_rng(0)
    clips = (footage._synthetic(rng, Camera(exposure=exposure)) for _ in range(20))
    assert least <= sum(map(sweeps_past_a_dim_background, clips)) <= most


@pytest.mark.parametrize(("exposure", "ghosts"), [(1, 7), (0.45, 3)])
def test_high_speed_frames_are_averaged_around_the_sharp_one(exposure, ghosts):
    fast = np.zeros((21, 64, 64, 3), np.uint8)
    for time, frame in enumerate(fast):
        frame[:, 2 * time] = 210
    camera = Camera(exposure=exposure, curve=curves.gamma(1))
    clip = average_frames(np.random.default_rng(0), fast, 7, camera)
    np.testing.assert_array_equal(clip.sharp, fast[3::7])
    row = clip.blurry[1, 0, :, 0]
    assert np.flatnonzero(row).tolist() == list(range(21 - ghosts, 20 + ghosts, 2))
    assert row.max() == 210 // ghosts


def test_a_blend_leaves_ghosts_in_video_too():
    sharp = filmed(Camera(exposure=0), path=PAN * 0.8).sharp
    streaks, ghosts = (
        blur_along_motion(np.random.default_rng(0), sharp, Camera(1, subframes=count)).blurry
        for count in (0, 3)
    )
    assert detail(ghosts) > 1.5 * detail(streaks)


def test_patches_favour_the_busy_part_of_a_clip():
    frames = np.zeros((4, 16, 416, 3), np.uint8)
    frames[:, :, 208:] = np.random.default_rng(0).integers(0, 256, (4, 16, 208, 3))
    clip = TrainingClip(frames, frames, np.zeros((4, 4, 104, 2), np.float32))
    tracks = (Track(np.random.default_rng(seed), clip, Recipe(), 16) for seed in range(200))
    assert sum(bool(track.advance().sharp.any()) for track in tracks) > 130  # of 100 by chance
