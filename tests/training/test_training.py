import copy
import json
import shutil
from collections import defaultdict
from functools import partial
from pathlib import Path

import cv2
import numpy as np
import pytest
import skimage.data
import torch
from safetensors.torch import load

from mtu_export._checkpoint import save_model
from mtu_train._commands import train
from mtu_train._learning import fast_layers
from mtu_train._learning.objective import Objective, _taught_target
from mtu_train._learning.recipe import Recipe
from mtu_train._learning.start import balance, grow, scale_quarter_size
from mtu_train._learning.track_run import TrackRun
from mtu_train._material.files import find_material
from mtu_train._material.pairs import find_pairs
from mtu_train._synthesis import footage
from support.media import write_frames
from support.models import DATA, as_type, in_pytorch, panning, random_model
from support.pairs import LAYOUTS, write_pairs
from support.training import TINY, weights


@pytest.mark.parametrize("layout", LAYOUTS)
def test_finds_pairs_as_each_data_set_lays_them_out(tmp_path, layout):
    clips = find_pairs(write_pairs(write_pairs(tmp_path, layout, "000"), layout, "001"))
    assert [[path.name for path in clip.sharp] for clip in clips] == [
        [f"{i}.png" for i in range(6)]
    ] * 2


def test_training_sharpens(command, monkeypatch):
    monkeypatch.setattr(train, "Recipe", partial(Recipe, mix={"real": 1}))
    monkeypatch.setattr(footage, "sometimes_edited", lambda rng, clip: clip)
    command("train", write_pairs("pairs"), *TINY, "--steps", 100, "--learning-rate", 0.003)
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


@pytest.mark.parametrize(
    "options", [["--paper-recipe"], ["--stacks", 3, "--match-every-stack"], ["--stacks", 1]]
)
def test_trains_other_recipes_and_variants(command, options):
    options = (write_pairs("pairs"), *TINY, "--steps", 4, *options)
    command("train", *options, "-o", "trained")
    command("train", *options, "-o", "start", "--learning-rate", 0)
    start = weights("start")
    unchanged = [name for name, value in weights("trained").items() if value.equal(start[name])]
    assert not unchanged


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


def test_a_teacher_draws_the_target_toward_its_result_only_in_patches_that_it_improved():
    sharp = torch.zeros(3, 3, 8, 8)
    lesson = sharp + torch.tensor([0.08, -0.08, 0.12]).view(3, 1, 1, 1)
    target = _taught_target(lesson, sharp + 0.1, sharp)
    assert target.mean((1, 2, 3)).tolist() == pytest.approx([0.04, -0.04, 0])


def test_a_good_teacher_changes_the_training_and_a_harmful_one_does_not(command):
    harmful = random_model(1, 6, 1)
    harmful.out.weight.data.zero_()
    harmful.out.bias.data.fill_(0.5)
    save_model(harmful, Path("brightener"))
    options = (write_pairs("pairs"), *TINY, "--steps", 2)
    command("train", *options, "-o", "alone")
    command("train", *options, "-o", "misled", "--teacher", "brightener")
    command("train", *options, "-o", "taught", "--teacher", "mtu1")
    alone, misled, taught = (weights(name)["out.weight"] for name in ("alone", "misled", "taught"))
    assert alone.equal(misled) and not alone.equal(taught)


def test_a_teacher_keeps_its_state_between_steps(command, small_checkpoint, monkeypatch):
    began_with_state, step = defaultdict(list), TrackRun.step

    def spy(run, window, sample, aligner):
        began_with_state[run._model].append(run._state is not None)
        return step(run, window, sample, aligner)

    monkeypatch.setattr(TrackRun, "step", spy)
    command("train", write_pairs("pairs"), *TINY, "--steps", 8, "--teacher", small_checkpoint)
    student, teacher = began_with_state.values()
    assert teacher == student and any(teacher[:: Recipe().unroll])


@pytest.mark.parametrize("option", ["--checkpoint", "--teacher"])
def test_a_checkpoint_that_is_read_is_never_the_output(command, small_checkpoint, option):
    shutil.copy(small_checkpoint, "given")
    options = (write_pairs("pairs"), *TINY[4:], "--steps", 1, "-o", "given", "--overwrite")
    command("train", *options, option, "given", ok=False).assert_refused("this run reads")
    assert Path("given").read_bytes() == small_checkpoint.read_bytes()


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


@pytest.mark.parametrize("channels", [5, 26])
def test_fast_layers_give_pytorchs_gradients(channels):
    plain = random_model(1, channels, 1).requires_grad_(True)
    fast = copy.deepcopy(plain)
    fast_layers.accelerate(fast)
    window = list(torch.rand(5, 2, 3, 44, 52))
    for model in (plain, fast):
        model(window).unclamped.square().sum().backward()
    for (name, wanted), got in zip(plain.named_parameters(), fast.parameters(), strict=True):
        assert (
            name.startswith("motion") or (got.grad - wanted.grad).norm() < 1e-3 * wanted.grad.norm()
        )


def test_first_resume_layout_still_resumes(command):
    shutil.copy(DATA / "format-1.resume", "old.resume")
    options = (write_pairs("pairs"), "--channels", 2, "--blocks", 0, *TINY[4:], "-o", "old")
    assert "Nothing was trained" in command("train", *options, "--steps", 2).err
    saved = torch.load("old.resume")
    torch.testing.assert_close(weights("old"), saved["averaged"], rtol=0, atol=0)
    assert "Resuming at step 2 of 3" in command("train", *options, "--steps", 3).err
    assert torch.load("old.resume")["optimiser"]["param_groups"][0]["steps"] == 3
    torch.save(saved | {"version": 3}, "old.resume")
    command("train", *options, ok=False).assert_refused("format 3", "Upgrade")


def test_finished_run_does_not_pass_for_another(command, small_checkpoint, small_model):
    options = (*TINY[4:], "--checkpoint", small_checkpoint, "--steps")
    command("train", write_pairs("pairs"), *options, 1)
    trained = Path("mtu.safetensors").read_bytes()
    moved = shutil.copytree("pairs", "moved")
    assert "Nothing was trained" in command("train", moved, *options, 1).err
    other = write_pairs("other", photo="coffee")
    command("train", other, *options, 1, ok=False).assert_refused("other material", "--overwrite")
    save_model(random_model(2, 6, 1, seed=1), Path("second"))
    refusal = command("train", "pairs", *options, 2, "--checkpoint", "second", ok=False)
    refusal.assert_refused("this --checkpoint", "--overwrite")
    assert weights("mtu.safetensors")["out.weight"].equal(load(trained)["out.weight"])
    assert "material has changed" in command("train", other, *options, 2).err


@pytest.mark.parametrize("output", ["/proc/mtu.safetensors", "n" * 250])
def test_unwritable_output_is_refused_before_any_work(command, output):
    command("train", "no-such-pairs", "-o", output, ok=False).assert_refused("Cannot write")


def test_hidden_files_and_links_add_no_material(tmp_path):
    for name in ("a.jpg", "._a.jpg", ".thumbnails/a.jpg", "b.mp4", "._b.mp4"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "loop").symlink_to(".")
    material = find_material([], [tmp_path, tmp_path / "a.jpg"])
    assert [path.name for path in (*material.photos, *material.videos)] == ["a.jpg", "b.mp4"]


def test_grown_stacks_share_the_correction_of_the_last():
    source, grown = random_model(2, 6, 1), random_model(4, 6, 1, seed=1)
    source.HGs[1].enc2[0].weight.zero_()  # so that every copy makes the very same correction
    grow(grown, source)
    frames = as_type(panning(4), np.float32)
    np.testing.assert_allclose(in_pytorch(grown, frames), in_pytorch(source, frames), atol=1e-5)
    for stack in grown.HGs[1:]:
        torch.testing.assert_close(3 * stack.dec2[0].weight, source.HGs[1].dec2[0].weight)


def test_balance_undoes_the_scaling_of_shipped_weights():
    model, scaled = random_model(2, 6, 1), random_model(2, 6, 1)
    scale_quarter_size(scaled.HGs[1], 1 / 8)
    frames = as_type(panning(3), np.float32)
    np.testing.assert_array_equal(in_pytorch(scaled, frames), in_pytorch(model, frames))
    balance(model), balance(scaled)
    torch.testing.assert_close(scaled.state_dict(), model.state_dict(), rtol=0, atol=0)
