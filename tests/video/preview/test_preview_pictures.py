"""A preview's pictures are the real run's, as a player shows them."""

import av
import numpy as np
import pytest

from mtu_runtime import Engine
from mtu_video._preview import page
from mtu_video._preview.display import Display, in_srgb
from mtu_video._preview.moment import Box, Moment
from mtu_video._preview.settings import Setting, settings_for
from mtu_video._read.opening import open_source
from mtu_video._read.source import Excerpt
from support.media import make_video, rgb, turned, write_frames
from support.models import psnr
from support.previews import embedded, filmed, picture_at


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "speed", "cut"), [(1, 5, None), (1 / 3, 12, None), (0.5, 5, 13)])
def test_a_restored_crop_is_that_part_of_a_real_run(command, scale, speed, cut):
    side = round(64 / scale) + 96
    frames = filmed([speed] * 21, size=(side + 64, side), photo="astronaut")
    if cut:
        frames[cut:] = filmed([5] * (21 - cut), size=(side + 64, side), photo="coffee")
    write_frames("in.mkv", frames, "-pix_fmt", "yuv420p", "-c:v", "ffv1")
    command("run", "in.mkv", "-o", "out.mkv", "--lossless", "--scale", scale, "--threads", 1)
    view = Box(side - 36, side - 92, 48, 40)
    with open_source("in.mkv", Excerpt()) as source, Engine(threads=1) as engine:
        shown = Display(source).shown
        moment = Moment(source, round(15 / 25 / source.time_base), view, scene_cuts=True)
        before = list(map(shown, moment.before()))
        after = list(map(shown, moment.after(engine, Setting(2, scale))))
    with open_source("out.mkv", Excerpt()) as source:
        real = np.array(list(map(shown, source.frames())))
    real = real[11:19, view.top :, view.left :][:, : view.height, : view.width]
    assert moment.index == 4 and psnr(before, real) < 42
    assert min(map(psnr, after, real)) > 46


def test_a_crop_keeps_the_matrix_that_its_frame_is_guessed_to_have(tmp_path):
    path = make_video(tmp_path / "wide.mkv", "-c:v", "ffv1", size="1280x32", seconds=0.2)
    with open_source(str(path), Excerpt()) as source:
        shown = Display(source).shown
        part = Moment(source, 0, Box(160, 0, 400, 32), scene_cuts=False).before()[0]
        assert psnr(shown(part)[:, 2:-2], shown(source.first)[:, 162:558]) > 60


@pytest.mark.parametrize(("degrees", "mirror"), [(90, False), (180, False), (270, True)])
def test_the_rotation_is_applied(tmp_path, degrees, mirror):
    plain = make_video(tmp_path / "plain.mp4", "-pix_fmt", "yuv444p")
    path = turned(plain, tmp_path / "turned.mp4", degrees, mirror)
    with open_source(str(path), Excerpt()) as source:
        display = Display(source)
        picture = display.shown(Moment(source, 0, Box(0, 0, 64, 48), scene_cuts=False).before()[0])
    assert picture.shape[1::-1] == display.size == ((64, 48) if degrees == 180 else (48, 64))
    assert psnr(picture.ravel(), rgb(path)[: picture.size]) > 45


def test_the_pixel_ratio_is_applied(tmp_path):
    path = make_video(tmp_path / "wide.mp4", "-vf", "setsar=3/2", "-pix_fmt", "yuv444p")
    with open_source(str(path), Excerpt()) as source:
        picture = Display(source).shown(source.first)
    with av.open(path) as video:
        wanted = next(video.decode(video=0)).to_ndarray(width=96, height=48, format="rgb24")
    assert picture.shape == wanted.shape and psnr(picture, wanted) > 30


@pytest.mark.parametrize(("curve", "levels"), [(16, (0.38, 0.58, 0.75)), (18, (0.38, 0.75, 1))])
def test_hdr_is_mapped_for_display(curve, levels):
    """The levels are ITU-R BT.2408's for a grey card, for white paper, and for 1,000 nits."""
    greys = np.uint16(np.array([[0, *levels]]) * 65535)[..., None].repeat(3, -1)
    shown = in_srgb(greys, curve, 9)[0].astype(int)
    assert np.ptp(shown, axis=1).max() <= 1
    assert shown[:, 1] == pytest.approx([0, 108, 226, 249], abs=2)


def test_a_wide_gamut_is_mapped_for_display():
    light = np.array([[[0.6274, 0.0691, 0.0164]]])  # BT.709's red, by ITU-R BT.2087
    shown = in_srgb(np.uint16(light ** (1 / 2.4) * 65535), 1, 9)
    assert shown.ravel() == pytest.approx([255, 0, 0], abs=6)


@pytest.mark.parametrize(("most", "is_lossless"), [(10**6, True), (90_000, False)])
def test_pictures_lose_quality_only_to_fit_the_page(tmp_path, monkeypatch, most, is_lossless):
    monkeypatch.setattr(page, "MOST_BYTES", most)
    noise = np.random.default_rng(0).integers(0, 256, (2, 4, 64, 64, 3), np.uint8)
    path = tmp_path / "page.html"
    path.write_bytes(page.page_of({}, [page.Pictures(noise[0, 0], list(map(list, noise)), 2)]))
    pictures = embedded(path, "pictures")
    assert path.stat().st_size <= most and pictures["is_lossless"] == is_lossless
    still = picture_at(pictures["moments"][0]["stills"][1])
    assert np.array_equal(still, noise[1, 2]) == is_lossless


@pytest.mark.parametrize(
    ("size", "is_shipped", "others"),
    [
        ((1920, 1080), True, [(4, 1), (4, 0.5), (2, 0.5)]),
        ((3840, 2160), True, [(4, 0.5), (4, 0.25), (2, 0.25)]),
        ((320, 180), True, [(4, 1), (1, 1)]),
        ((640, 360), False, [(2, 0.5)]),
    ],
)
def test_the_settings_suit_the_size(size, is_shipped, others):
    found = settings_for(Setting(2, 1), *size, is_shipped=is_shipped)
    assert found == [Setting(*pair) for pair in [(2, 1), *others]]
