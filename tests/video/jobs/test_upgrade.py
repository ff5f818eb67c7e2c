"""Progress is stored data: what release 0.1.0 saved resumes in every later release."""

import functools
import json
import os
import shutil
from pathlib import Path

import av
import numpy as np
import pytest

from mtu_video._jobs.segments import SegmentWriter
from support.jobs import edit_state, interrupted, resumed_from
from support.media import frame_times, kinds, make_video, rgb, video_stream
from support.tools import ROOT

DONE, FRAMES = 15, 40
H264 = ("in.mp4", "-o", "h264.mp4")


@pytest.fixture
def ship(monkeypatch):
    """Makes a model the shipped one, so that no test depends on today's weights."""

    def ship(model):
        for module in ("mtu_video._jobs.identity", "mtu_runtime._session.engine"):
            monkeypatch.setattr(f"{module}.DEFAULT_MODEL", model)

    return ship


@pytest.fixture
def run(command, ship, identity_onnx):
    ship(identity_onnx)
    shutil.copytree(ROOT / "tests" / "data" / "progress-format-1", ".", dirs_exist_ok=True)
    os.utime("in.mp4", (1_700_000_000, 1_700_000_000))  # Git does not keep a file's time.
    return functools.partial(command, "run", "--threads", 1)


@pytest.mark.parametrize(("output", "options"), [("h264.mp4", ""), ("hevc.mkv", "--codec libx265")])
def test_the_first_releases_progress_resumes(run, monkeypatch, output, options):
    written, real = [], SegmentWriter.write
    monkeypatch.setattr(SegmentWriter, "write", lambda *given: written.append(real(*given)))
    monkeypatch.setattr(av, "__version__", "99.0")
    outcome = run("in.mp4", "-o", output, *options.split(), "--json")
    assert resumed_from(outcome.err) == DONE and len(written) == FRAMES - DONE
    (warning,) = json.loads(outcome.out)["warnings"]
    assert f"from frame {DONE + 1}." in warning and warning in outcome.err
    assert frame_times(output) == frame_times("in.mp4") and kinds(output)[1] == ("audio", "aac")
    difference = np.abs(rgb(output) * 1.0 - rgb("in.mp4")).reshape(FRAMES, -1).mean(axis=1)
    assert difference.max() < 6 and not Path(f"{output}.mtu-progress").exists()


def test_grey_video_goes_on_in_the_format_that_it_began_with(run):
    os.utime("grey.mkv", (1_700_000_000, 1_700_000_000))
    arguments = ("grey.mkv", "-o", "grey.mp4")
    interrupted(run, 3, *arguments)
    assert resumed_from(run(*arguments).err) > DONE
    assert video_stream("grey.mp4")["pix_fmt"].endswith("444p")
    assert np.abs(rgb("grey.mp4") * 1.0 - rgb("grey.mkv")).reshape(FRAMES, -1).mean(1).max() < 6
    run(*arguments, "--overwrite")
    assert video_stream("grey.mp4")["pix_fmt"].endswith("420p")


def test_each_change_of_the_shipped_weights_is_told_at_the_end(run, ship, small_onnx):
    interrupted(run, 3, *H264)
    ship(small_onnx)
    outcome = run(*H264, "--json")
    first, second = json.loads(outcome.out)["warnings"]
    assert f"frame {DONE + 1}." in first and f"frame {resumed_from(outcome.err) + 1}." in second


def test_only_the_shipped_weights_may_change(run, small_onnx):
    run(small_onnx, *H264, ok=False).assert_refused("the model has changed")
    edit_state("h264.mp4.mtu-progress", {"the model": "0" * 64})
    run(*H264, ok=False).assert_refused("the model has changed")


def test_the_scale_that_an_earlier_release_chose_stands(run):
    edit_state("h264.mp4.mtu-progress", {"--scale": "0.5"})
    told = run(*H264, "--scale", "auto").err
    assert "--scale 0.5, as before" in told and resumed_from(told) == DONE


@pytest.mark.parametrize(
    ("made_with", "now"),
    [
        ("", "--crf 30"),  # The decoder reports these wrong headers.
        ("--preset ultrafast", "--preset ultrafast --crf 30"),  # Only the picture shows these.
        ("", "--codec libx265"),
    ],
)
def test_frames_that_do_not_fit_todays_headers_are_refused_and_kept(run, made_with, now):
    """A stored option is edited, which stands for a release whose defaults differ."""
    arguments = (make_video("new.mp4", seconds=3), "-o", "out.mp4")
    interrupted(run, 10, *arguments, *made_with.split())
    option, value = now.split()[-2:]
    edit_state("out.mp4.mtu-progress", {option: "30.0" if value == "30" else value})
    run(*arguments, *now.split(), ok=False).assert_refused("encoded its frames differently")
    edit_state("out.mp4.mtu-progress", {option: "None"})
    assert resumed_from(run(*arguments, *made_with.split()).err) >= 10


def test_frames_that_were_timed_differently_are_refused(run):
    edit_state("h264.mp4.mtu-progress", {"--start": "1/50"})
    run(*H264, "--start", 0.02, ok=False).assert_refused("0.1.0", "timed")
