"""Finding the blur in a video, and the moments to show."""

from fractions import Fraction

import av
import numpy as np
import pytest

from mtu_video._preview import scanning
from mtu_video._preview.blur import blur_of, is_combed
from mtu_video._preview.moment import best_view
from mtu_video._read.opening import open_source
from mtu_video._read.source import Excerpt
from support.media import ffmpeg, write_frames
from support.previews import filmed

SHAKES = (2, 9, 15)  # The camera moves for half a second from each of these times.


def as_frames(pictures):
    return [av.VideoFrame.from_ndarray(np.ascontiguousarray(p), "rgb24") for p in pictures]


def length(pictures):
    return blur_of(*as_frames(pictures)).length


def test_blur_grows_with_the_shutter_in_any_direction():
    clips = [filmed([10, 10], shutter, (256, 256)) for shutter in (0, 0.5, 1)]
    for turned in (clips, np.swapaxes(clips, 2, 3)):
        frozen, half, whole = (length(clip) for clip in turned)
        assert frozen < 0.5 and frozen + 1 < half < whole <= 10


def test_a_soft_lens_a_still_smear_and_a_cut_are_no_motion_blur():
    soft = [
        sum(np.roll(picture / 25, at, (0, 1)) for at in np.ndindex(5, 5)).astype(np.uint8)
        for picture in filmed([0, 10], 0, (256, 256))
    ]
    (smeared,) = filmed([10], 1, (256, 256))
    assert length(soft) < 1
    assert length([smeared, smeared]) == 0
    assert length([filmed([0], 0, (256, 256), "astronaut")[0], smeared]) < 1


def test_the_view_goes_to_the_blurred_part():
    pictures = filmed([0, 0], size=(384, 256))
    for picture, moving in zip(pictures, filmed([8, 8], size=(128, 128)), strict=True):
        picture[128:, 256:] = moving
    frames = as_frames(pictures)
    blur = blur_of(*frames)
    view = best_view(blur.worth(is_blurred=True), frames[1], 128, 128)
    assert view == pytest.approx((256, 128, 128, 128), abs=16)


def test_a_comb_is_told_from_motion_and_from_stripes():
    fields = filmed([4] * 4, 0)
    assert not is_combed(*as_frames(fields[:2]))
    striped = [picture // 2 for picture in fields[:2]]
    for picture in striped:
        picture[::2] += 100
    assert not is_combed(*as_frames(striped))
    fields[0][1::2], fields[2][1::2] = fields[1][1::2], fields[3][1::2]
    assert is_combed(*as_frames(fields[::2]))


@pytest.fixture(scope="module")
def shaken(tmp_path_factory):
    speeds = np.zeros(20 * 25)
    for time in SHAKES:
        speeds[25 * time :][:13] = 6
    path = tmp_path_factory.mktemp("shaken") / "shaken.mp4"
    return write_frames(path, filmed(speeds, size=(96, 96)), "-pix_fmt", "yuv420p", "-g", 12)


def scanned(path, excerpt=Excerpt()):  # noqa: B008
    """The scan, and the input's times of its blurred moments and of its sharp one."""
    with open_source(str(path), excerpt) as source:
        found = scanning.scan(source, scanning.frame_count(source), lambda: None)
        blurred, sharp = found.moments(4, 0)
        first = source.first.pts
        times = [(s.tick - first) * source.time_base + excerpt.start for s in (*blurred, sharp)]
    return found, sorted(times[:-1]), times[-1]


def shake_at(time):
    return next((shake for shake in SHAKES if shake <= time <= shake + 0.5), None)


@pytest.mark.parametrize("suffix", ["whole", ".mp4", ".mkv", ".ts"])
def test_the_moments_are_the_shakes(shaken, tmp_path, monkeypatch, suffix):
    path = shaken
    if suffix != "whole":
        monkeypatch.setattr(scanning, "_MOST_DECODED", 100)
        monkeypatch.setattr(scanning, "_SLOW_PLACES", 32)
        path = tmp_path / f"copy{suffix}"
        ffmpeg("-i", shaken, "-c", "copy", "-output_ts_offset", 7, path)
    found, blurred, sharp = scanned(path)
    assert tuple(map(shake_at, blurred)) == SHAKES and shake_at(sharp) is None
    assert 0.6 < found.still_share < 1 and not found.is_combed and not found.is_partial


def test_only_the_excerpt_is_searched(shaken, monkeypatch):
    monkeypatch.setattr(scanning, "_MOST_DECODED", 100)
    _, blurred, sharp = scanned(shaken, Excerpt(Fraction(7), Fraction(5)))
    assert list(map(shake_at, blurred)) == [9] and 7 <= sharp <= 12


def test_a_long_video_costs_no_more_frames(shaken, tmp_path):
    ffmpeg("-stream_loop", 29, "-i", shaken, "-c", "copy", tmp_path / "long.mp4")
    with open_source(str(tmp_path / "long.mp4"), Excerpt()) as source:
        assert scanning.frame_count(source) == 15_000
        times = [f.pts * source.time_base for run in scanning._runs(source, 15_000) for f in run]
    assert len(times) == 960 and times == sorted(times) and times[0] < 5 and times[-1] > 595


def test_a_raw_stream_is_searched_only_at_its_beginning(shaken, tmp_path, monkeypatch):
    monkeypatch.setattr(scanning, "_MOST_DECODED", 100)
    ffmpeg("-i", shaken, "-c", "copy", tmp_path / "raw.h264")
    found, blurred, _ = scanned(tmp_path / "raw.h264")
    assert found.is_partial and list(map(shake_at, blurred)) == [2]
