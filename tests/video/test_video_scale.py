"""mtu-run's --scale and --strength."""

import sys

import numpy as np
import pytest
import skimage.data

from mtu_runtime import Session
from support.media import ffmpeg, make_video, rgb, samples, write_frames
from support.models import panning
from support.tools import execute


def test_scale_and_strength_reach_the_session(command, small_onnx):
    frames = panning(4, 64, 96)
    write_frames("in.mkv", frames, "-c:v", "ffv1")
    command("run", small_onnx, "in.mkv", "--scale", "1/2", "--strength", 0.5)
    with Session(small_onnx, scale=0.5, strength=0.5) as session:
        wanted = np.ravel(list(session.process(f.astype(np.uint16) * 257 for f in frames))) / 257
    assert np.abs(rgb("in.deblurred.mkv") - wanted).max() < 0.51
    command("run", small_onnx, "in.mkv", "--strength", 0, "-o", "same.mkv")
    assert samples("same.mkv") == samples("in.mkv") != samples("in.deblurred.mkv")
    command("run", "in.mkv", "--scale", 2, ok=False).assert_refused("0.125")


@pytest.mark.parametrize(("name", "count"), [("in.mp4", 150), ("in.h264", 14), ("-", 4)])
def test_auto_follows_the_motion(unchanged, identity_onnx, name, count):
    scene, still = skimage.data.astronaut()[:240], count // 10  # a start that would mislead
    frames = [np.roll(scene, 30 * max(i - still, 0), axis=1)[:, :256] for i in range(count)]
    write_frames("in.y4m" if name == "-" else name, frames, "-pix_fmt", "yuv420p")
    if name == "-":
        line = (sys.executable, "-c", "from mtu_video._scripts import run; run()")
        given = ffmpeg("-i", "in.y4m", "-f", "yuv4mpegpipe", "-")
        assert execute(*line, identity_onnx, "-", "--scale", "auto", input=given) == given
    else:
        told = unchanged(name, "--scale", "auto", "-o", "out.y4m").err
        assert "Chose --scale 1/2" in told and f"Wrote {count} frames" in told


def test_large_frames_get_one_notice_unless_a_scale_is_given(unchanged, monkeypatch):
    make_video("in.mp4", seconds=0.25)
    assert "--scale" not in unchanged("in.mp4", "-o", "a.mp4").err
    monkeypatch.setattr("mtu_video._jobs.scaling._FULL_HD", 64 * 48 - 1)
    assert unchanged("in.mp4", "-o", "b.mp4").err.count("--scale auto") == 1
    assert "--scale" not in unchanged("in.mp4", "-o", "c.mp4", "--scale", 1).err
