"""mtu-run --skip-still."""

import functools
import json

import numpy as np
import pytest

from support.jobs import assert_alike, interrupted, resumed_from
from support.media import samples, write_frames
from support.stillness import bursts

# Each burst costs two frames before it and three after.
MOTION = "." * 30 + "x" * 5 + "." * 25 + "x" * 5 + "." * 55
RESTORED = [*range(28, 38), *range(58, 68)]
SKIPPED = len(MOTION) - len(RESTORED)


@pytest.fixture
def run(command, small_onnx):
    write_frames("in.mkv", bursts(MOTION), "-c:v", "libx264", "-crf", 12, "-pix_fmt", "yuv420p")
    return functools.partial(command, "run", small_onnx, "in.mkv", "--threads=1", "--lossless")


def test_still_frames_come_through_bit_for_bit_and_are_counted(run):
    outcome = run("--skip-still", "--json", "-o", "out.mkv")
    given, written = (np.frombuffer(samples(n), np.uint8) for n in ("in.mkv", "out.mkv"))
    assert [*np.flatnonzero((given != written).reshape(len(MOTION), -1).any(axis=1))] == RESTORED
    assert json.loads(outcome.out)["skipped_frames"] == SKIPPED
    assert f"Skipped {SKIPPED} of them as still." in outcome.err


def test_a_pipe_counts_them_too(run):
    assert f"Skipped {SKIPPED} of them" in run("--skip-still", "-o", "-").err


def test_a_resumed_job_counts_each_skipped_frame_once(run):
    run("--skip-still", "-o", "whole.mkv")
    for count in (26, 30):
        arguments = interrupted(run, count, "--skip-still", "-o", "out.mkv")
    run("-o", "out.mkv", ok=False).assert_refused("--skip-still has changed")
    outcome = run(*arguments, "--json")
    assert resumed_from(outcome.err) and json.loads(outcome.out)["skipped_frames"] == SKIPPED
    assert_alike("out.mkv", "whole.mkv")
