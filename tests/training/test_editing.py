"""Changing light, titles and the other edits of training clips."""

import numpy as np
import pytest
import torch

from mtu_train._learning.objective import _harm
from mtu_train._material.training_clip import TrainingClip
from mtu_train._synthesis import editing, lighting
from support.models import panning

FRAMES = np.array(panning(13, 96, 96))
SHARP_CLIP = TrainingClip(FRAMES, FRAMES.copy(), np.full((13, 24, 24, 2), 3, np.float32))
OVER_TIME = [lighting.relit, lighting.faded, editing.dissolved, editing.titled]


def edited(change, count=10):
    return [change(np.random.default_rng(seed), SHARP_CLIP) for seed in range(count)]


@pytest.mark.parametrize(
    "change", [*OVER_TIME, lighting.darkened, editing.barred, editing.monochrome]
)
def test_an_edit_is_never_something_to_remove(change):
    for clip in edited(change):
        np.testing.assert_array_equal(clip.blurry, clip.sharp)
        assert clip.sharp.dtype == np.uint8 and clip.sharp.shape == FRAMES.shape
        assert (clip.sharp != FRAMES).any()
    np.testing.assert_array_equal(SHARP_CLIP.sharp, FRAMES)


@pytest.mark.parametrize("change", OVER_TIME)
def test_an_edit_comes_and_goes(change):
    changes = [np.abs(clip.sharp - FRAMES.astype(int)).mean((1, 2, 3)) for clip in edited(change)]
    assert np.median(np.ptp(changes, axis=1)) > 10


def test_some_fades_reach_a_blank_frame_and_more_hold_a_faint_one():
    contrasts = [clip.sharp.std((1, 2, 3)) / FRAMES.std() for clip in edited(lighting.faded, 60)]
    blank = sum(contrast.min() == 0 for contrast in contrasts)
    faint = sum(np.sum((contrast > 0.03) & (contrast < 0.26)) > 3 for contrast in contrasts)
    assert 5 < blank < faint


def test_many_fades_are_still_under_way_at_an_end_of_the_clip():
    contrasts = [clip.sharp.std((1, 2, 3)) / FRAMES.std() for clip in edited(lighting.faded, 100)]
    ends = [c[:2] if c[0] < c[-1] else c[:-3:-1] for c in contrasts]
    assert 25 < sum(last < 0.26 and last + 0.03 < before for last, before in ends) < 55


def test_a_title_does_not_move_with_the_scene():
    clip = editing.titled(np.random.default_rng(0), SHARP_CLIP)
    covered = clip.flow[..., 0] == 0
    assert covered.any() and (clip.sharp != FRAMES).any(3)[:, 2::4, 2::4][covered].mean() > 0.95


def test_some_clips_are_grey_and_most_are_left_alone():
    clips = edited(editing.sometimes_edited, 100)
    assert 2 < sum(not np.ptp(clip.sharp, axis=3).any() for clip in clips) < 15
    assert 45 < sum(clip is SHARP_CLIP for clip in clips) < 70


def test_only_a_patch_that_got_worse_counts_as_harm():
    sharp = torch.zeros(1, 3, 8, 8)
    assert _harm(sharp + 0.05, sharp + 0.1, sharp) == 0
    assert _harm(sharp + 0.2, sharp + 0.1, sharp) == pytest.approx(np.log(2) - 0.05, abs=0.001)


def test_slight_harm_counts_for_less_than_its_decibels():
    sharp = torch.zeros(1, 3, 8, 8)
    assert 0 < _harm(sharp + 0.102, sharp + 0.1, sharp) < 0.2 * np.log(1.02)


def test_harm_to_a_faint_frame_counts_nearly_as_much_as_to_a_bright_one():
    sharp = torch.zeros(1, 3, 8, 8)
    faint, bright = (_harm(sharp + 2 * error, sharp + error, sharp) for error in (0.01, 0.1))
    assert 0.9 * bright < faint < bright
