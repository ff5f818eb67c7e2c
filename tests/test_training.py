import copy
import json
from functools import partial
from pathlib import Path

import cv2
import numpy as np
import pytest
import skimage.data
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from mtu_export._checkpoint import load_model
from mtu_train import _fast_layers, _metrics, _train_command
from mtu_train._clip import estimate_flow
from mtu_train._objective import Objective
from mtu_train._pairs import find_pairs
from mtu_train._recipe import Recipe
from mtu_train._synthesis import Layer, film, random_path, to_light
from support.media import write_frames
from support.models import panning, random_model, saved_onnx

TINY = (
    "--channels",
    8,
    "--blocks",
    1,
    "--patch",
    32,
    "--batch",
    3,
    "--threads",
    1,
    "--device",
    "cpu",
)
LAYOUTS = {
    "gopro": ("{}/blur", "{}/sharp"),
    "dvd": ("{}/input", "{}/GT"),
    "reds": ("val_blur/{}", "val_sharp/{}"),
}


def write_pairs(root, layout="gopro", clip="clip", photo="astronaut"):
    for index, sharp in enumerate(panning(6, 62, 83, photo=photo, speed=8)):
        for folder, picture in zip(LAYOUTS[layout], (cv2.blur(sharp, (7, 1)), sharp), strict=True):
            path = Path(root) / folder.format(clip) / f"{index}.png"
            path.parent.mkdir(parents=True, exist_ok=True)
            cv2.imwrite(str(path), picture)
    return root


def weights(path):
    return load_model(Path(path)).state_dict()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_finds_pairs_as_each_data_set_lays_them_out(tmp_path, layout):
    clips = find_pairs(write_pairs(write_pairs(tmp_path, layout, "000"), layout, "001"))
    assert [[path.name for path in clip.sharp] for clip in clips] == [
        [f"{i}.png" for i in range(6)]
    ] * 2


def test_training_sharpens(command, monkeypatch):
    monkeypatch.setattr(_train_command, "Recipe", partial(Recipe, mix={"real": 1}))
    command("train", write_pairs("pairs"), *TINY, "--steps", 150, "--learning-rate", 0.003)
    assert (
        json.loads(command("evaluate", "mtu.safetensors", "pairs", "--json").out)["gain"]["psnr"]
        > 0.2
    )


def test_is_seeded_and_resumes(command):
    options = (write_pairs("pairs"), *TINY, "--validation", write_pairs("held", photo="coffee"))
    assert "validation" in command("train", *options, "--steps", 2, "-o", "a").err
    command("train", *options, "--steps", 2, "-o", "b", "--threads", 2)
    torch.testing.assert_close(weights("a"), weights("b"))
    assert "Resuming at step 2 of 3" in command("train", *options, "--steps", 3, "-o", "b").err
    assert not torch.equal(weights("a")["out.weight"], weights("b")["out.weight"])
    torch.set_num_threads(1)


@pytest.mark.parametrize(
    "options", [["--paper-recipe"], ["--stacks", 3, "--match-every-stack"], ["--stacks", 1]]
)
def test_trains_other_recipes_and_variants(command, options):
    command("train", write_pairs("pairs"), *TINY, "--steps", 2, *options)
    assert weights("mtu.safetensors")["out.weight"].any()


def test_fine_tunes_on_sharp_photographs_and_video(command, small_checkpoint):
    Path("sharp").mkdir()
    cv2.imwrite("sharp/photo.jpg", skimage.data.coffee())
    write_frames("sharp/clip.mp4", panning(14, 96, 128))
    command("train", "--sharp", "sharp", "--checkpoint", small_checkpoint, *TINY[4:], "--steps", 2)
    change = (
        weights("mtu.safetensors")["HGs.0.enc2.0.weight"]
        - weights(small_checkpoint)["HGs.0.enc2.0.weight"]
    )
    assert 0 < change.abs().max() < 0.01


def test_loss_that_is_not_finite_keeps_the_good_checkpoint(command, monkeypatch):
    command("train", write_pairs("pairs"), *TINY, "--steps", 1)
    good = Path("mtu.safetensors").read_bytes()
    monkeypatch.setattr(Objective, "_error", lambda self, restored, sharp: restored.mean() * np.nan)
    command("train", "pairs", *TINY, "--steps", 9, "--report-every", 1, ok=False).assert_refused(
        "not finite"
    )
    assert Path("mtu.safetensors").read_bytes() == good


def test_faulty_pairs_are_named_before_training(command):
    cv2.imwrite(f"{write_pairs('pairs')}/clip/sharp/2.png", np.zeros((40, 40, 3), np.uint8))
    command("train", "pairs", *TINY, ok=False).assert_refused("2.png", "40x40")
    Path("pairs/clip/sharp/2.png").unlink()
    command("train", "pairs", *TINY, ok=False).assert_refused("blur/2.png", "No partner")
    command("train", ok=False).assert_refused("nothing to train on")


@pytest.mark.skipif(not _fast_layers.is_supported(), reason="needs AVX2")
@pytest.mark.parametrize("channels", [5, 26])
def test_fast_layers_give_pytorchs_gradients(channels):
    plain = random_model(1, channels, 1).requires_grad_(True)
    fast = copy.deepcopy(plain)
    _fast_layers.accelerate(fast)
    window = list(torch.rand(5, 2, 3, 44, 52))
    for model in (plain, fast):
        model(window).unclamped.square().sum().backward()
    for (name, wanted), got in zip(plain.named_parameters(), fast.parameters(), strict=True):
        assert (
            name.startswith("motion") or (got.grad - wanted.grad).norm() < 1e-3 * wanted.grad.norm()
        )


def test_synthetic_flow_is_the_motion_that_the_frames_show():
    layer = Layer(to_light(skimage.data.astronaut()), random_path(np.random.default_rng(0), 4, 8))
    clip = film([layer], 4, 0.8, (192, 160))
    assert (
        np.median(np.abs(clip.flow[1:] - estimate_flow(clip.sharp)[1:]))
        < 0.5
        < np.abs(clip.flow).mean()
    )
    assert (
        np.diff(clip.blurry.astype(float), axis=2).std()
        < np.diff(clip.sharp.astype(float), axis=2).std()
    )


def test_metrics_agree_with_scikit_image():
    truth = panning(1, 80, 90)[0] / np.float32(255)
    picture = cv2.blur(truth, (5, 3))
    assert _metrics.psnr(picture, truth) == pytest.approx(
        peak_signal_noise_ratio(truth, picture), abs=1e-4
    )
    expected = structural_similarity(
        truth,
        picture,
        data_range=1,
        channel_axis=2,
        gaussian_weights=True,
        use_sample_covariance=False,
    )
    assert _metrics.ssim(picture, truth) == pytest.approx(expected, abs=1e-5)
    moved = np.roll(truth, (3, -2), (0, 1))
    assert _metrics.psnr(*_metrics.aligned(moved, truth)) == 100 > 25 > _metrics.psnr(moved, truth)


def test_eval_scores_a_checkpoint_and_its_export_alike(command, small_model, small_checkpoint):
    models = (small_checkpoint, saved_onnx(small_model, Path("m.onnx")))
    first, second = (
        json.loads(command("evaluate", m, write_pairs("pairs"), "--json").out) for m in models
    )
    for row in ("input", "restored", "motion_compensated"):
        assert first[row] == pytest.approx(second[row], abs=0.01)
    assert first["motion_compensated"]["psnr"] > first["motion_unaligned"]["psnr"]
    assert "aligned PSNR" in command("evaluate", "pairs").out
