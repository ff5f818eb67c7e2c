import json
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest

from mtu_export._checking.sequence import FrameResult, failures
from mtu_export._checkpoint import save_model
from mtu_export._graph import IDENTITY, STORED_DIGEST, export_step, metadata_of
from mtu_export._portable import portable
from mtu_runtime._core.tolerances import FP16
from mtu_runtime._onnx.stream import OnnxStream
from mtu_runtime.internal.plans import SizeRange
from support.media import make_video
from support.models import DATA, random_model, saved_onnx


@pytest.fixture
def check(command, small_checkpoint):
    def run(model, *arguments, checkpoint=small_checkpoint):
        outcome = command(
            "check",
            model,
            *(["--checkpoint", checkpoint] if checkpoint else []),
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


@pytest.mark.parametrize("stacks", [1, 2, 4])
def test_shipped_fp16_passes_and_admits_to_fp32_on_a_cpu(command, stacks):
    command("export", "--stacks", stacks, "--fp16", "-o", "m.onnx")
    report = command("check", "m.onnx", "--frames", 4, "--device", "cpu").out
    assert "an FP16 model, computed in FP32" in report and report.endswith("PASSED\n")


def test_a_tie_that_falls_the_other_way_is_no_error(check, tmp_path):
    model = random_model(2, 6, 1)
    model.motion_layer[0][0].weight.zero_()  # so that every cell matches every other
    model.motion_layer[0][0].bias.fill_(1)
    save_model(model, tmp_path / "tied.safetensors")
    file = portable(export_step(model, fp16=False))
    for node in file.graph.node:
        if node.op_type == "ArgMax":
            node.attribute.append(onnx.helper.make_attribute("select_last_index", 1))
    onnx.save(file, tmp_path / "tied.onnx")
    report = check(tmp_path / "tied.onnx", checkpoint=tmp_path / "tied.safetensors")
    assert report["passed"] and min(frame["psnr"] for frame in report["runs"][0]["frames"]) > 100


def test_stale_state_fails_even_when_the_frames_agree(check, deaf, monkeypatch):
    step = OnnxStream.step

    def stale_step(stream, planned, strength):
        if not planned.first:
            stream.oldest = getattr(stream, "oldest", stream.read("detail").copy())
            stream._outputs["detail"].update_inplace(stream.oldest)
        return step(stream, planned, strength)

    monkeypatch.setattr(OnnxStream, "step", stale_step)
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


def test_other_variant_is_refused(command, small_checkpoint):
    other = saved_onnx(random_model(2, 4, 1), Path("other.onnx"))
    command("check", other, "--checkpoint", small_checkpoint, ok=False).assert_refused("variant")


@pytest.mark.parametrize("variant", [(1, 4, 1), (2, 4, 0), (3, 4, 0, True)])
def test_the_weights_in_the_file_need_no_checkpoint(check, variant):
    report = check(saved_onnx(random_model(*variant), Path("m.onnx"), fp16=True), checkpoint=None)
    assert report["passed"] and report["same_weights"], report["failures"]


def as_released(model, *, fp16):
    exported = export_step(model, fp16=fp16)
    (entry,) = (entry for entry in exported.metadata_props if entry.key == STORED_DIGEST)
    exported.metadata_props.remove(entry)
    return exported


def test_released_exports_of_released_weights_need_no_checkpoint(check):
    """Those weights were exact in FP16, so the checkpoint's digest vouches for the file's."""
    onnx.save(as_released(random_model(2, 4, 0).half().float(), fp16=True), "m.onnx")
    assert check("m.onnx", checkpoint=None)["passed"]


def test_the_released_one_stack_weights_are_known_by_a_table(command):
    """No export holds their motion layer, so the checkpoint's digest cannot vouch for them."""
    model = as_released(random_model(1, 4, 0), fp16=True)
    released = "8d80129ee0df9d3c510e79768f30d8370f7f5df160b07cb7fe797052625a9dcf"
    onnx.helper.set_model_props(model, metadata_of(model) | {IDENTITY: released})
    onnx.save(model, "m.onnx")
    command("check", "m.onnx", ok=False).assert_refused("damaged")


def test_weights_that_no_digest_vouches_for_are_not_compared_with_themselves(
    command, check, small_model
):
    onnx.save(as_released(small_model, fp16=True), "m.onnx")
    command("check", "m.onnx", ok=False).assert_refused("cannot be verified", "--checkpoint")
    assert check("m.onnx")["passed"]


@pytest.mark.parametrize("released", [True, False])
def test_damaged_weights_fail_with_no_checkpoint(command, small_model, released):
    model = (
        as_released(small_model, fp16=False) if released else export_step(small_model, fp16=True)
    )
    bias = model.graph.initializer[-1]
    bias.raw_data = bytes([bias.raw_data[0] ^ 1]) + bias.raw_data[1:]
    onnx.save(model, "m.onnx")
    command("check", "m.onnx", "--device", "cpu", ok=False).assert_refused("damaged", "--restamp")


def test_damaged_graph_fails_with_no_checkpoint(check, small_onnx):
    model = onnx.load(small_onnx)
    merge = next(node for node in model.graph.node if node.op_type == "Merge")
    merge.input[:2] = merge.input[1::-1]
    onnx.save(model, "m.onnx")
    assert "a frame is" in check("m.onnx", checkpoint=None)["failures"][0]


def test_state_that_crosses_the_cut_fails(check, small_onnx, monkeypatch):
    step, started = OnnxStream.step, []

    def never_again(stream, planned, strength):
        started.append(planned.first)
        planned.first = len(started) == 1
        return step(stream, planned, strength)

    monkeypatch.setattr(OnnxStream, "step", never_again)
    report = check(small_onnx, "--frames", 16)
    assert report["scene_cuts"] == [10] and not report["passed"]
    assert min(frame["psnr"] for frame in report["runs"][0]["frames"][:10]) > 70


@pytest.fixture
def check_plan(command, fake_gpu):
    from support.fake_tensorrt import fake_plan

    model, plan = random_model(2, 6, 1), Path("m.plan")
    # Near ties fall either way in FP16. At full gain, this random model turns that into errors
    # right at the limit, on one side or the other by the CPU's instruction set.
    model.out.weight.mul_(0.25)
    content = saved_onnx(model, Path("m.onnx"), fp16=True).read_bytes()
    plan.write_bytes(fake_plan(content, SizeRange((8, 8), (72, 96), (96, 128))))
    return lambda *arguments: json.loads(command("check", plan, "--json", *arguments, ok=False).out)


def test_plan_is_checked_alone_then_with_graphs_and_without(check_plan):
    report = check_plan()
    assert report["passed"] and report["same_weights"], report["failures"]
    assert report["operators"] == [
        {"form": "TensorRT plugin", "wrong_cells": 0, "wrong_samples": 0}
    ]
    graphs = [(run["cuda_graphs"], run["graphs_captured"]) for run in report["runs"]]
    assert graphs == [(True, 6), (False, 0)]
    assert report["runs"][0]["frames"] == report["runs"][1]["frames"]


def test_graphs_that_were_not_captured_are_not_reported_as_on(check_plan, fake_gpu):
    fake_gpu.trt.faults["capture"] = True
    first = check_plan("--frames", 9)["runs"][0]
    assert (first["cuda_graphs"], first["graphs_captured"]) == (False, 0)


def test_plan_beside_another_model_needs_its_checkpoint(command, plan):
    saved_onnx(random_model(2, 6, 1, seed=1), plan.with_suffix(".onnx"))
    command("check", plan, ok=False).assert_refused("--checkpoint")


def test_growing_error_fails_before_it_passes_the_limit():
    def results(*levels):
        return [FrameResult(level, 0, {}, 0) for level in levels]

    assert not list(failures(results(60, 52, 53), FP16))
    assert "grows" in next(failures(results(75, 62, 51), FP16))


def test_a_wrong_displacement_in_a_later_stack_fails(command, monkeypatch):
    read = OnnxStream.read

    def moved(stream, name):
        return (
            np.clip(read(stream, name) + 1, -10, 10)
            if name == "displacement"
            else read(stream, name)
        )

    monkeypatch.setattr(OnnxStream, "read", moved)
    model = saved_onnx(random_model(3, 4, 0, True), Path("m.onnx"), fp16=True)
    outcome = command("check", model, "--frames", 3, "--device", "cpu", ok=False)
    outcome.assert_refused("not the best")


def optimised(source, level):
    """The file as ONNX Runtime's own optimiser rewrites it."""
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = getattr(onnxruntime.GraphOptimizationLevel, level)
    options.optimized_model_filepath = "optimised.onnx"
    onnxruntime.InferenceSession(source, options, ["CPUExecutionProvider"])
    return "optimised.onnx"


@pytest.mark.parametrize("fp16", [False, True])
@pytest.mark.parametrize("level", ["ORT_ENABLE_BASIC", "ORT_ENABLE_ALL"])
def test_a_file_that_an_optimiser_rewrote_is_described_truly(command, level, fp16):
    command("export", "--stacks", 2, "-o", "m.onnx", *(["--fp16"] if fp16 else []))
    outcome = command("check", optimised("m.onnx", level), "--frames", 2, "--device", "cpu")
    assert "another tool rewrote it" in outcome.out and outcome.out.endswith("PASSED\n")
    assert "native" not in outcome.out and "damaged" not in outcome.out + outcome.err


def test_rewritten_weights_of_your_own_need_their_checkpoint(command, check, small_onnx):
    model = onnx.load(optimised(small_onnx, "ORT_ENABLE_BASIC"))
    for names in (node.input for node in model.graph.node):
        names[:] = [name.replace(".weight", ".packed") for name in names]
    for tensor in model.graph.initializer:
        tensor.name = tensor.name.replace(".weight", ".packed")
    onnx.save(model, "m.onnx")
    outcome = command("check", "m.onnx", ok=False)
    outcome.assert_refused("another tool", "--checkpoint")
    report = check("m.onnx")
    assert report["passed"] and report["reference"] == "checkpoint"
    assert (report["calls_our_functions"], report["weights_verified"]) == (False, False)


def test_a_released_file_with_its_loop_passes(check):
    report = check(DATA / "format-1.onnx", checkpoint=DATA / "format-1.safetensors")
    assert report["passed"] and len(report["operators"]) == 2, report["failures"]
