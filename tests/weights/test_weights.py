"""The shipped weights, and the script that ships them."""

import runpy

import cv2
import numpy as np
import onnx
import pytest
import skimage.data
import torch

from mtu_export._checkpoint import load_model, save_model
from mtu_export._graph import export_step, weights_digest
from mtu_runtime import Engine, Session
from mtu_train._learning.start import grow, scale_quarter_size
from mtu_train._scoring.hard_inputs import hard_clips, peak_activations
from mtu_train._synthesis.camera import Camera
from mtu_train._synthesis.compression import _through_h264
from mtu_train._synthesis.curves import gamma
from mtu_train._synthesis.drawn import drawn_strands
from mtu_train._synthesis.filming import Layer, film, random_path
from mtu_weights import SHIPPED_STACKS, shipped_checkpoints, shipped_model
from support.models import as_type, in_pytorch, psnr, random_model
from support.tools import ROOT


@pytest.fixture(scope="module", params=SHIPPED_STACKS)
def shipped(request):
    with Session(shipped_model(request.param)) as session:
        yield lambda frames: list(session.process(frames))


def shaken(camera, speed=9, picture=None):
    """Of a photograph that the weights never saw, unless another picture is given."""
    rng = np.random.default_rng(3)
    picture = skimage.data.astronaut() if picture is None else picture
    layer = Layer(camera.to_light(picture), random_path(rng, 8, speed))
    return film(rng, [layer], camera, 8, (160, 128))


@pytest.mark.parametrize("exponent", [1, 2.2])
def test_they_sharpen_a_clip(shipped, exponent):
    clip = shaken(Camera(curve=gamma(exponent)))
    assert psnr(shipped(clip.blurry), clip.sharp) > psnr(clip.blurry, clip.sharp) + 0.5


def test_they_do_no_harm_to_soft_compressed_footage(shipped):
    """Weights that take a soft lens for motion blur overshoot here, and lose over a decibel."""
    clip = shaken(Camera(softness=2, exposure=0.3), speed=24)
    stored = _through_h264(clip.blurry, crf=30)
    assert psnr(shipped(stored), clip.sharp) > psnr(stored, clip.sharp) - 0.5


def gains_in_changing_light(restore, shown, backdrop=0):
    clip, shown = shaken(Camera()), np.reshape(shown, (-1, 1, 1, 1))
    blurry, sharp = (
        np.rint(frames * shown + backdrop * (1 - shown)).astype(np.uint8)
        for frames in (clip.blurry, clip.sharp)
    )
    frames = zip(blurry, restore(blurry), sharp, strict=True)
    return [psnr(restored, truth) - psnr(given, truth) for given, restored, truth in frames]


FADE = np.linspace(1, 0.1, 8)


@pytest.mark.parametrize("shown", [[0.25, 1, 0.25] * 2 + [0.25, 1], FADE], ids=["strobe", "fade"])
def test_they_spoil_no_frame_in_changing_light(shipped, shown):
    assert min(gains_in_changing_light(shipped, shown)) > -0.5


def test_they_spoil_no_frame_of_a_clip_that_ends_in_a_fast_fade_to_white(shipped):
    assert min(gains_in_changing_light(shipped, FADE, backdrop=255)) > -0.5


def test_they_leave_a_sharp_clip_alone(shipped):
    sharp = shaken(Camera()).sharp
    assert psnr(shipped(sharp), sharp) > 36


def test_they_do_not_take_sharp_strands_for_blur(shipped):
    """Weights that do so break hair and petals into blotches."""
    rng = np.random.default_rng(0)
    pictures = [drawn_strands(rng, skimage.data.astronaut()) for _ in range(6)]
    clips = [shaken(Camera(exposure=0, softness=0.6), picture=p).sharp for p in pictures]
    assert min(psnr(shipped(clip), clip) for clip in clips) > 36


@pytest.mark.parametrize("speed", [10, 16, 22])
def test_they_keep_the_width_of_a_passing_post(shipped, speed):
    """Its two faces lie between a bright board and a dim room, as a blurred edge would."""
    picture = skimage.data.astronaut()[:64] // 4 + 30
    picture[:, 200:272] = np.repeat([180, 145, 100], [60, 6, 6])[:, None]
    picture = cv2.GaussianBlur(picture, (0, 0), 1.2)
    clip = [np.roll(picture, speed * time, 1)[:, 180:340] for time in range(-3, 4)]
    assert min(map(psnr, shipped(clip), clip)) > 36


@pytest.mark.parametrize("stacks", shipped_checkpoints())
def test_they_stay_far_from_fp16_overflow_on_noise(stacks):
    noise = np.random.default_rng(0).integers(0, 256, (6, 64, 64, 3), np.uint8)
    peaks = peak_activations(load_model(None, stacks=stacks), [noise])
    assert 0 < max(map(max, peaks.values())) < 2000


def test_a_model_grown_from_them_keeps_most_of_their_gain():
    source, grown = load_model(None), random_model(4)
    grow(grown, source)
    clip = shaken(Camera())
    blurry, sharp = (as_type(frames, np.float32) for frames in (clip.blurry, clip.sharp))
    before, after = (
        psnr(in_pytorch(model, blurry), sharp, 1) - psnr(blurry, sharp, 1)
        for model in (source, grown)
    )
    assert after > 0.75 * before


def test_the_default_model_holds_the_two_stack_weights():
    with Engine() as engine:
        assert engine.info.weights_sha256 == weights_digest(load_model(None))


@pytest.mark.parametrize("stacks", SHIPPED_STACKS)
def test_each_shipped_model_is_the_export_of_its_checkpoint(stacks):
    fresh = export_step(load_model(None, stacks=stacks), fp16=True)
    assert onnx.load(shipped_model(stacks)) == fresh


def test_every_file_in_the_package_can_be_chosen():
    chosen = {*map(shipped_model, SHIPPED_STACKS), *shipped_checkpoints().values()}
    assert set(shipped_model(1).parent.glob("mtu*")) == chosen


@pytest.mark.parametrize("stacks", [0, 3, -1, True, "2", 2.5, None])
def test_other_stack_counts_are_refused(stacks):
    with pytest.raises(ValueError, match=r"Give 1, 2 or 4\."):
        shipped_model(stacks)


def test_shipping_scales_once(tmp_path):
    ship = runpy.run_path(str(ROOT / "training" / "ship.py"))["ship"]
    model = random_model(2, 4, 1)
    scale_quarter_size(model.HGs[1], 8192)
    save_model(model, tmp_path / "trained")
    ship(tmp_path / "trained", tmp_path)
    once = load_model(tmp_path / "mtu2.safetensors")
    noise = [hard_clips()["noise"][:3]]
    before, after = (max(map(max, peak_activations(m, noise).values())) for m in (model, once))
    assert after < 1200 < before
    ship(tmp_path / "mtu2.safetensors", tmp_path)
    twice = load_model(tmp_path / "mtu2.safetensors")
    torch.testing.assert_close(twice.state_dict(), once.state_dict(), rtol=0, atol=0)
    assert onnx.load(tmp_path / "mtu2.onnx") == export_step(twice, fp16=True)
