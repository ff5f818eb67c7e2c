"""Fine-tuning on a user's own video."""

from pathlib import Path

import cv2
import numpy as np
import pytest
import torch

from mtu_export._checkpoint import save_model
from mtu_train._learning.recipe import FINE_TUNING_RATE
from mtu_train._learning.trainer import Trainer
from mtu_train._material.material import Material
from mtu_train._material.pairs import PairedClip
from mtu_train._material.sharp_video import search_video
from support.media import make_video, write_frames
from support.models import panning, random_model
from support.pairs import write_pairs
from support.training import TINY

BLURRED = (4, 5, 30)


def handheld(path="handheld.mp4", blurred=BLURRED, count=40):
    frames = panning(count, 128, 160, speed=2)
    write_frames(path, [cv2.blur(f, (11, 1)) if i in blurred else f for i, f in enumerate(frames)])
    return Path(path)


def numbers(video, times):
    return [round(time * video.rate) for time in times]


def test_only_sharp_frames_are_used_wherever_they_lie(tmp_path):
    video = search_video(handheld(tmp_path / "v.mp4"))
    assert numbers(video, video.sharp_times) == [i for i in range(40) if i not in BLURRED]
    assert numbers(video, video.run_times) == list(range(6, 18))
    whole = video.read(0, 40)
    np.testing.assert_array_equal(video.read(video.run_times[-1], 13), whole[17:30])


@pytest.mark.parametrize("suffix", ["mp4", "mts"])
def test_a_long_video_is_searched_in_stretches(tmp_path, suffix):
    path = tmp_path / f"long.{suffix}"
    make_video(path, "-g", 100, rate=25, seconds=40)
    video = search_video(path)
    assert video.searched == 600 and video.sharp_times[-1] - video.sharp_times[0] > 990 / video.rate
    whole = video.read(0, 1000)
    for time in video.sharp_times[::97]:
        index = round((time - video.sharp_times[0]) * video.rate)
        np.testing.assert_array_equal(video.read(time, 1)[0], whole[index])


def test_what_is_held_back_is_not_trained_on(tmp_path):
    video = search_video(handheld(tmp_path / "v.mp4", blurred=()))
    names = tuple(Path(f"{i}.png") for i in range(30))
    kept, held = Material([PairedClip("c", names, names)], names[:10], [video]).split()
    assert (kept.pairs[0].sharp, held.pairs[0].sharp) == (names[:17], names[17:])
    assert len(held.photos) == 2 and sorted([*kept.photos, *held.photos]) == sorted(names[:10])
    first_held = numbers(video, held.videos[0].sharp_times)[0]
    assert numbers(video, kept.videos[0].sharp_times) == list(range(first_held)) != []
    assert numbers(video, kept.videos[0].run_times)[-1] + 13 <= first_held == 32


def test_too_few_sharp_frames_are_refused(command):
    video = handheld(blurred=range(3, 40))
    command("train", "--sharp", video, *TINY, ok=False).assert_refused("Only 3 of 40", "too few")
    blurry = handheld("blurry.mp4", blurred=range(40))
    outcome = command("train", write_pairs("pairs"), "--sharp", blurry, *TINY, "--steps", 1)
    assert "no sharp frame" in outcome.err


@pytest.mark.parametrize("is_worse", [False, True])
def test_a_fine_tune_says_whether_it_got_worse(command, monkeypatch, is_worse):
    idle = random_model(1, 4, 0)
    for parameter in idle.out.parameters():
        parameter.zero_()
    save_model(idle, Path("idle"))

    @torch.no_grad()
    def brighten(trainer):
        trainer.averaged.out.bias += 0.03 * is_worse
        trainer.step += 1
        return {"total": 0.0}

    monkeypatch.setattr(Trainer, "advance", brighten)
    said = command(
        "train", "--sharp", handheld(), "--checkpoint", "idle", *TINY[4:], "--steps", 1
    ).err
    assert "37 of the 40 frames" in said
    assert "Gain on synthetic blur" in said and "Gain on the real blur in 'handheld.mp4'" in said
    assert ("made the model worse" in said) == is_worse


def test_an_unchecked_fine_tune_says_so_and_is_gentle(command, small_checkpoint):
    options = ("--checkpoint", small_checkpoint, *TINY[4:], "--steps", 1)
    assert "not checked" in command("train", write_pairs("pairs"), *options).err
    rate = torch.load("mtu.safetensors.resume")["optimiser"]["param_groups"][0]["lr"]
    assert rate == pytest.approx(FINE_TUNING_RATE / 60)  # the first of the 60 steps of warming up


def test_validation_takes_a_video(command):
    options = ("train", write_pairs("pairs"), *TINY, "--steps", 1, "--validation")
    command(*options, handheld("steady.mp4", ()), ok=False).assert_refused("cannot score")
    command(*options, handheld(), "--sharp", ".", ok=False).assert_refused("Keep them apart")
    assert "validation " in command(*options, handheld()).err
