"""Clips that are made ahead of need."""

import os
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from mtu_runtime import MtuError
from mtu_train._learning.recipe import Recipe
from mtu_train._learning.shelves import Shelves, clip_maker


def shelves(clip, maker):
    footage = SimpleNamespace(pairs=["a pair"], clip=clip)
    return Shelves(footage, Recipe(), np.random.default_rng(0), maker)


def test_a_maker_gives_the_same_clips_from_its_own_thread():
    def clip(rng, kind, varied):
        return (kind, rng.random()), threading.current_thread()

    with clip_maker() as maker:
        both = shelves(clip, None), shelves(clip, maker)
        plain, ahead = ([source.take() for _ in range(300)] for source in both)
    assert [made for made, _ in plain] == [made for made, _ in ahead]
    assert len({made for made, _ in plain}) > 100
    assert {thread for _, thread in plain} == {threading.current_thread()}
    assert threading.current_thread() not in {thread for _, thread in ahead}


def test_clips_are_made_before_they_are_needed():
    made = []
    with clip_maker() as maker:
        shelves(lambda rng, kind, varied: made.append(kind), maker).take()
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
