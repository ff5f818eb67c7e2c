"""Clips that are made ahead of need."""

import os
import sys
import threading
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

from mtu_runtime import MtuError
from mtu_train._learning.recipe import Recipe
from mtu_train._learning.shelves import Shelves, clip_maker


def shelves(clip, maker):
    footage = SimpleNamespace(pairs=["a pair"], clip=clip)
    return Shelves(footage, Recipe(), np.random.default_rng(0), maker)


def clip_off_by(levels, **labels):
    sharp = np.zeros((1, 4, 4, 3), np.uint8)
    return SimpleNamespace(blurry=sharp + levels, sharp=sharp, **labels)


def test_a_maker_gives_the_same_clips_from_its_own_thread():
    def clip(rng, kind, varied):
        return clip_off_by(9, made=(kind, rng.random()), thread=threading.current_thread())

    with clip_maker() as maker:
        both = shelves(clip, None), shelves(clip, maker)
        plain, ahead = ([source.take() for _ in range(300)] for source in both)
    assert [clip.made for clip in plain] == [clip.made for clip in ahead]
    assert len({clip.made for clip in plain}) > 100
    assert {clip.thread for clip in plain} == {threading.current_thread()}
    assert threading.current_thread() not in {clip.thread for clip in ahead}


@pytest.mark.parametrize(("levels", "uses"), [(1, 1), (9, 6), (40, 1)])
def test_synthetic_blur_that_teaches_little_is_used_once(levels, uses):
    source = shelves(lambda rng, kind, varied: clip_off_by(levels, made=(kind, rng.random())), None)
    counts = Counter(source.take().made for _ in range(1000))
    most = {kind: count for (kind, _), count in reversed(counts.most_common())}
    assert most == {"real": 6, "synthetic": uses, "sharp": 6, "still": 6}


def test_clips_are_made_before_they_are_needed():
    made = []
    with clip_maker() as maker:
        shelves(lambda rng, kind, varied: made.append(kind) or clip_off_by(9), maker).take()
    assert len(made) > 1


def test_a_makers_error_reaches_the_trainer():
    def clip(rng, kind, varied):
        raise MtuError("damaged")

    with clip_maker() as maker, pytest.raises(MtuError, match="damaged"):
        shelves(clip, maker).take()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has a niceness for each thread")
def test_the_maker_alone_gives_way():
    before = os.nice(0)
    with clip_maker() as maker:
        assert maker.submit(os.nice, 0).result() == min(before + 10, 19)
    assert os.nice(0) == before
