import json
import sys
from pathlib import Path

import cv2
import numpy as np
import pytest
import skimage.data
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from mtu_export._matching import warp
from mtu_train._scoring import metrics
from mtu_train._scoring.feature_matches import MatchCounter, summary
from mtu_train._scoring.on_video import ScoredVideo, quick_gain, video_report
from mtu_train._scoring.references import aligned_reference
from mtu_train._scoring.restoring import motion_scores
from support.media import write_frames
from support.models import panning, saved_onnx
from support.pairs import write_pairs
from support.tools import execute


def test_metrics_agree_with_scikit_image():
    truth = panning(1, 80, 90)[0] / np.float32(255)
    picture = cv2.blur(truth, (5, 3))
    assert metrics.psnr(picture, truth) == pytest.approx(
        peak_signal_noise_ratio(truth, picture), abs=1e-4
    )
    expected = structural_similarity(
        truth,
        picture,
        data_range=1,
        channel_axis=2,
        gaussian_weights=True,
        use_sample_covariance=False,
    )
    assert metrics.ssim(picture, truth) == pytest.approx(expected, abs=1e-5)
    moved = np.roll(truth, (3, -2), (0, 1))
    assert metrics.psnr(*metrics.aligned(moved, truth)) == 100 > 25 > metrics.psnr(moved, truth)


def test_eval_scores_a_checkpoint_and_its_export_alike(command, small_model, small_checkpoint):
    models = (small_checkpoint, saved_onnx(small_model, Path("m.onnx")))
    first, second = (
        json.loads(command("evaluate", m, write_pairs("pairs"), "--json").out) for m in models
    )
    for row in ("input", "restored", "motion_compensated"):
        assert first[row] == pytest.approx(second[row], abs=0.01)
    assert first["motion_compensated"]["psnr"] > first["motion_unaligned"]["psnr"]
    assert "aligned PSNR" in command("evaluate", "pairs").out


def test_motion_is_scored_by_the_networks_own_warp():
    earlier = panning(1, 48, 64)[0] / np.float32(255)
    moves = np.random.default_rng(0).integers(-10, 11, (1, 2, 12, 16), np.int32)
    warped = warp(torch.from_numpy(earlier[None]).permute(0, 3, 1, 2), torch.from_numpy(moves))
    assert motion_scores(warped[0].permute(1, 2, 0).numpy(), earlier, moves)["psnr"] == 100


def test_only_checkpoints_need_pytorch(tmp_path):
    def evaluate_without(modules, *arguments):
        script = (
            f"import sys; sys.modules.update(dict.fromkeys({modules})); sys.stderr = sys.stdout\n"
            "from mtu_train._scripts import evaluate\n"
            "try: evaluate()\nexcept SystemExit: pass"
        )
        return execute(sys.executable, "-c", script, *arguments).decode()

    heavy, pairs = ["torch", "onnx", "safetensors"], write_pairs(tmp_path / "pairs")
    write_frames(tmp_path / "v.mkv", panning(4, 64, 80), "-c:v", "ffv1")
    assert "compensated" in evaluate_without(heavy, pairs, "--stacks", "2")
    assert "unsharp" in evaluate_without(heavy, tmp_path / "v.mkv", "--stacks", "1").lower()
    assert "with its [export] extra" in evaluate_without(heavy, "mtu2", pairs)
    assert "with its [eval] extra" in evaluate_without([*heavy, "cv2"], pairs)


def test_linked_clips_are_scored_once(command, small_onnx):
    root = Path(write_pairs("pairs"))
    (root / "alias").symlink_to("clip")
    (root / "clip" / "loop").symlink_to("..")
    (root / "halves").mkdir()
    (root / "clip/sharp").rename(root / "halves/sharp")
    (root / "clip/sharp").symlink_to("../halves/sharp")
    (root / "halves/blur").symlink_to("../clip/blur")
    (root / "outside").symlink_to(Path(write_pairs("elsewhere")).absolute())
    report = json.loads(command("evaluate", small_onnx, root, "--json").out)
    assert (report["frames"], list(report["clips"])) == (12, ["clip/blur", "outside/clip/blur"])


BLURRY = (4, 22)


@pytest.fixture
def shaken(tmp_path):
    """A pan in which two frames are blurred, and its true frames."""
    sharp = panning(28, 128, 160, speed=2)
    frames = [cv2.blur(f, (11, 1)) if i in BLURRY else f for i, f in enumerate(sharp)]
    write_frames(tmp_path / "shaken.mp4", frames)
    return tmp_path / "shaken.mp4", frames, sharp


class Changing:
    """A session that gives each frame back two frames later, changed."""

    def __init__(self, change):
        self.change, self.held = change, []

    def push(self, frame):
        self.held.append(frame)
        return [self.change(self.held.pop(0))] if len(self.held) > 2 else []

    def flush(self):
        last, self.held = self.held, []
        return [*map(self.change, last)]


def test_video_gain_is_near_the_true_gain(shaken):
    path, _, sharp = shaken
    truths = {index: sharp[index] / np.float32(255) for index in BLURRY}

    def half_way(frame):
        return (frame + min(truths.values(), key=lambda truth: np.abs(truth - frame).sum())) / 2

    report = video_report(Changing(half_way), ScoredVideo(path))
    assert [row["frame"] for row in report["scored"]] == list(BLURRY)
    assert 4 < report["gain"] < 6.5  # half the error is 6 dB
    assert quick_gain(Changing(half_way), ScoredVideo(path)) == pytest.approx(report["gain"])


def test_video_report_shows_a_darkening_model(shaken):
    report = video_report(
        Changing(lambda frame: frame - np.float32(5 / 255)), ScoredVideo(shaken[0])
    )
    assert report["brightness_shift"] == pytest.approx(-5, abs=0.01)
    assert abs(report["true_brightness_shift"]) < 1 and report["gain"] < -0.2


def test_the_result_is_aligned_as_closely_as_the_input(shaken):
    report = video_report(Changing(lambda frame: np.roll(frame, 2, axis=0)), ScoredVideo(shaken[0]))
    assert abs(report["gain"]) < 0.3


def test_what_does_not_match_is_masked():
    sharp, later = (frame / np.float32(255) for frame in panning(2, 160, 240, speed=6))
    blurry = cv2.blur(sharp, (11, 1))
    later[60:100, 100:140] = (0, 1, 0)
    matches = aligned_reference(blurry, later).matches
    assert matches.mean() > 0.3 and not matches[60:100, 106:146].any() and not matches[:, :6].any()
    assert aligned_reference(blurry, skimage.data.coffee()[:160, :240] / np.float32(255)) is None
    assert aligned_reference(blurry, blurry) is None


def test_eval_takes_a_video(command, shaken, small_checkpoint, identity_onnx):
    assert "+0.00 dB" in command("evaluate", identity_onnx, shaken[0]).out
    assert json.loads(command("evaluate", small_checkpoint, shaken[0], "--json").out)["gain"] < 0
    write_frames("steady.mp4", shaken[2][:8])
    assert "None of the 8 frames" in command("evaluate", identity_onnx, "steady.mp4").out
    command("evaluate", "absent.mp4", ok=False).assert_refused("absent.mp4", "not a folder")
    command("evaluate", small_checkpoint, ok=False).assert_refused(small_checkpoint.name)


def test_eval_takes_scale_and_strength(command, shaken, small_checkpoint):
    def gains(*options):
        on_pairs, on_video = (
            json.loads(command("evaluate", small_checkpoint, footage, "--json", *options).out)
            for footage in (write_pairs("pairs"), shaken[0])
        )
        return np.array([on_pairs["gain"]["psnr"], on_video["gain"]])

    assert not gains("--strength", 0).any()
    assert (np.abs(gains("--scale", "1/2") - gains()) > 0.001).all()
    command("evaluate", "pairs", "--scale", 3, ok=False).assert_refused("0.125")


def matches(*frames):
    counter = MatchCounter()
    for frame in frames:
        counter.add(frame / np.float32(255))
    return counter.counts


def test_features_match_between_sharp_views_of_one_scene():
    first, second = panning(2, 200, 260, speed=4)
    other, blank = skimage.data.coffee()[:200, :260], np.zeros_like(first)
    still, sharp, blurred, cut, empty = matches(
        first, first, second, cv2.blur(first, (13, 1)), other, blank
    )
    assert still > sharp > 100 and blurred < sharp / 2 and cut == empty == 0
    assert summary([9, 1, 3, 9, 9, 9, 9, 9, 9, 9]) == {"mean": 7.6, "worst_fifth": 2}


def test_matches_that_no_one_motion_explains_do_not_count():
    picture = skimage.data.astronaut()[:384, :384]
    tiles = picture.reshape(4, 96, 4, 96, 3).swapaxes(1, 2).reshape(16, 96, 96, 3)
    tiles = np.random.default_rng(0).permutation(tiles)
    shuffled = tiles.reshape(4, 4, 96, 96, 3).swapaxes(1, 2).reshape(picture.shape)
    assert matches(picture, shuffled)[0] < matches(picture, np.roll(picture, 5, 1))[0] / 4


def test_feature_matches_cover_every_frame_and_show_harm(shaken):
    video = ScoredVideo(shaken[0])
    seen = []
    same = video_report(Changing(lambda frame: seen.append(0) or frame), video)["feature_matches"]
    assert len(seen) == 28 and same["restored"] == same["input"] != same["unsharp_mask"]
    assert same["input"]["worst_fifth"] < same["input"]["mean"] / 2
    worse = video_report(Changing(lambda frame: cv2.blur(frame, (9, 9))), video)["feature_matches"]
    assert worse["restored"]["mean"] < same["input"]["mean"] / 2


def test_eval_takes_an_excerpt_of_a_folder_of_images(command, shaken, identity_onnx):
    Path("input").mkdir()
    for index, frame in enumerate(shaken[1]):
        cv2.imwrite(f"input/{index}.png", frame)
    excerpt = ("--start", "0.08", "--duration", "0.4")
    report = json.loads(command("evaluate", identity_onnx, "input", *excerpt, "--json").out)
    assert (report["frames"], [row["frame"] for row in report["scored"]]) == (10, [2])
    command("evaluate", write_pairs("pairs"), *excerpt, ok=False).assert_refused("no times")


def test_eval_compares_models_in_one_table(command, shaken, small_onnx, identity_onnx):
    names = [str(small_onnx), str(identity_onnx)]
    reports = json.loads(command("evaluate", *names, write_pairs("pairs"), "--json").out)["models"]
    assert list(reports) == names
    assert reports[names[0]]["gain"]["psnr"] < reports[names[1]]["gain"]["psnr"] == 0
    for footage in ("pairs", shaken[0]):
        rows = command("evaluate", *names, footage, "--strength", 0.9).out.splitlines()
        assert {row.split()[0] for row in rows} >= {"input", *names}
