import json

import onnx
import pytest

from mtu_export._checkpoint import save_model
from mtu_export._sequence_check import FP16, FrameResult, failures
from mtu_runtime._onnx_backend import _OnnxStream
from support.media import make_video
from support.models import random_model, saved_onnx


@pytest.fixture
def check(command, small_checkpoint):
    def run(model, *arguments, checkpoint=small_checkpoint):
        outcome = command(
            "check",
            model,
            "--checkpoint",
            checkpoint,
            "--frames",
            5,
            "--device",
            "cpu",
            "--json",
            *arguments,
            ok=False,
        )
        report = json.loads(outcome.out)
        assert report["passed"] == (outcome.status == 0)
        return report

    return run


@pytest.fixture
def deaf(tmp_path):
    """A model whose frames ignore its state, as those of lightly trained weights nearly do."""
    model = random_model(2, 6, 1)
    model.out.weight.zero_()
    save_model(model, tmp_path / "deaf.safetensors")
    return saved_onnx(model, tmp_path / "deaf.onnx"), tmp_path / "deaf.safetensors"


def test_faithful_export_passes_on_a_video_of_odd_size(check, small_onnx, tmp_path):
    video = make_video(tmp_path / "v.mkv", "-c:v", "ffv1", size="67x45")
    report = check(small_onnx, "--video", video)
    assert report["passed"] and report["same_weights"] and len(report["runs"][0]["frames"]) == 5


@pytest.mark.parametrize("stacks", [1, 2])
def test_shipped_fp16_passes_and_admits_to_fp32_on_a_cpu(command, stacks):
    command("export", "--stacks", stacks, "--fp16", "-o", "m.onnx")
    report = command("check", "m.onnx", "--frames", 4, "--device", "cpu").out
    assert "an FP16 model, computed in FP32" in report and report.endswith("PASSED\n")


def test_stale_state_fails_even_when_the_frames_agree(check, deaf, monkeypatch):
    step = _OnnxStream.step

    def stale_step(stream, window, *, first):
        if not first:
            stream.oldest = getattr(stream, "oldest", stream.read("detail").copy())
            stream._outputs["detail"].update_inplace(stream.oldest)
        return step(stream, window, first=first)

    monkeypatch.setattr(_OnnxStream, "step", stale_step)
    report = check(deaf[0], checkpoint=deaf[1])
    assert min(frame["psnr"] for frame in report["runs"][0]["frames"]) > 100
    assert any("state detail" in failure for failure in report["failures"])


@pytest.mark.parametrize("switch", ["--native", "--no-native"])
def test_shifted_warp_fails(check, deaf, switch):
    model = onnx.load(deaf[0])
    body = next(f for f in model.functions if f.name == "CorrelationArgmaxWarp")
    next(node for node in body.node if node.output == ["columns"]).input[:2] = [
        "one",
        "across_more",
    ]
    position = next(i for i, node in enumerate(body.node) if node.output == ["columns"])
    body.node.insert(position, onnx.helper.make_node("Add", ["across", "one"], ["across_more"]))
    onnx.save(model, deaf[0])
    assert "wrongly warped" in check(deaf[0], switch, checkpoint=deaf[1])["failures"][0]


def test_other_weights_fail(check, tmp_path):
    report = check(saved_onnx(random_model(2, 6, 1, seed=1), tmp_path / "other.onnx"))
    assert not report["same_weights"] and "a frame is" in report["failures"][0]


def test_other_variant_is_refused(command, small_onnx):
    command("check", small_onnx, ok=False).assert_refused("--checkpoint")


def test_growing_error_fails_before_it_passes_the_limit():
    def results(*levels):
        return [FrameResult(level, 0, {}, 0) for level in levels]

    assert not list(failures(results(60, 52, 53), FP16))
    assert "grows" in next(failures(results(75, 62, 51), FP16))
