import json
import os
from pathlib import Path

import numpy as np
import onnx
import pytest

from mtu_export._graph import export_step
from mtu_runtime import Engine, ModelError, Session
from support.media import make_video
from support.models import DATA, REFERENCES, as_type, random_model, reference, saved_onnx

pytestmark = pytest.mark.usefixtures("without_tensorrt")


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize("name", REFERENCES)
def test_export_reproduces_the_authors_network(name, native, tmp_path):
    model, vectors = reference(name)
    session = Session(saved_onnx(model, tmp_path / "m.onnx"), scene_cuts=False, native=native)
    restored = list(session.process(as_type(vectors["frames"], np.float32)))
    np.testing.assert_allclose(restored, vectors["restored"], atol=1e-4, rtol=0)


@pytest.mark.parametrize("native", [True, False])
def test_format_1_file_still_runs(native):
    vectors = reference("tiny-four-stacks")[1]
    session = Session(DATA / "format-1.onnx", scene_cuts=False, native=native)
    restored = list(session.process(as_type(vectors["frames"], np.float32)))
    np.testing.assert_allclose(restored, vectors["restored"], atol=1e-4, rtol=0)


def test_default_export_is_valid_and_describes_itself(command):
    outcome = command("export", "--stacks", 2, "--fp16")
    assert os.listdir() == ["engine.onnx"] and len(outcome.err.splitlines()) == 1
    model = onnx.load("engine.onnx")
    onnx.checker.check_model(model, full_check=True)
    metadata = {entry.key: entry.value for entry in model.metadata_props}
    assert (metadata["mtu.stacks"], metadata["mtu.precision"], metadata["mtu.format_version"]) == (
        "2",
        "fp16",
        "1",
    )
    pairs = json.loads(metadata["mtu.state_pairs"])
    assert sorted(pairs.values()) == ["detail", "features_0", "restored"]
    assert [pairs[name] for name in sorted(pairs)] == sorted(pairs.values())
    assert {tensor.data_type for tensor in model.graph.initializer} == {onnx.TensorProto.FLOAT16}


@pytest.mark.parametrize(
    ("stacks", "every", "matches", "shared"),
    [(1, False, 0, 0), (2, False, 1, 0), (4, False, 1, 2), (3, True, 2, 0)],
)
def test_dead_matching_is_gone(stacks, every, matches, shared):
    kinds = [
        n.op_type for n in export_step(random_model(stacks, 4, 0, every), fp16=False).graph.node
    ]
    assert [*map(kinds.count, ("Motion", "CorrelationArgmaxWarp", "SharedWarp"))] == [
        matches,
        matches,
        shared,
    ]


@pytest.mark.parametrize("native", [True, False])
def test_black_frames_give_no_nan_in_fp16(native, tmp_path):
    model = random_model(2, 6, 1)
    for name, parameter in model.named_parameters():
        parameter.mul_(name.endswith("weight"))
    session = Session(saved_onnx(model, tmp_path / "m.onnx", fp16=True), native=native)
    assert not np.any(list(session.process(np.zeros((4, 16, 16, 3), np.float32))))
    assert not session._stream.read("detail").any()


def test_plan_name_leads_to_the_onnx_file(command, small_checkpoint, tmp_path):
    command("export", "--checkpoint", small_checkpoint)
    make_video(tmp_path / "video.mp4")
    assert "'engine.onnx' runs instead" in command("run", "engine.plan", "video.mp4").err
    assert Path("video.deblurred.mp4").exists()
    command(
        "run", "engine.plan", "video.mp4", "-o", "b.mp4", "--device", "cuda", ok=False
    ).assert_refused("no plan")
    with pytest.raises(ModelError, match="no plan"):
        Engine("engine.plan")


def test_stale_plan_is_removed(command, small_checkpoint):
    Path("engine.plan").write_bytes(b"old")
    assert (
        "Removed 'engine.plan'"
        in command("export", "--checkpoint", small_checkpoint, "-o", "engine.onnx").err
    )
    assert os.listdir() == ["engine.onnx"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--checkpoint", DATA / "tiny-four-stacks.pytorch", "--stacks", 2], ["is 2", "4-stack"]),
        (["--stacks", 10], ["1, 2 and 4", "--checkpoint", "mtu-train"]),
        (["--match-every-stack"], ["motion layer"]),
        (["--size", "big"], ["1280x720"]),
        (["--size", "9000x10"], ["8192"]),
        (["-o", "model.txt"], [".plan"]),
        (["-o", "nowhere/m.onnx"], ["folder"]),
        (["--portable", "-o", "m.plan"], ["--no-plugin"]),
        (["--portable", "--triton", "models"], ["--portable"]),
        (["--portable", "--plugin", "p.so"], ["--plugin"]),
        (["--no-plugin", "--plugin", "p.so"], ["contradict"]),
        (["--triton", "models", "-o", "m.onnx"], ["-o"]),
        (["--restamp", "m.onnx", "--fp16"], ["--fp16"]),
        (["--checkpoint", "mtu4", "--stacks", 2], ["4-stack"]),
    ],
)
def test_bad_options_write_nothing(command, arguments, words):
    command("export", *arguments, ok=False).assert_refused(*words)
    assert not os.listdir()


def test_bad_checkpoint_is_refused(command, spoil):
    bad = spoil(DATA / "tiny-one-stack.pytorch")
    command("export", "--checkpoint", bad, ok=False).assert_refused(bad.name)


@pytest.mark.parametrize("name", ["bench", "check"])
def test_bad_model_is_refused(command, spoil, small_onnx, name):
    command(name, spoil(small_onnx), ok=False).assert_refused("bad.onnx")


def test_bench_reports_consistent_figures(command, small_onnx):
    report = json.loads(
        command("bench", small_onnx, "--size", "50x30", "--frames", 5, "--json").out
    )
    assert (report["width"], report["height"], report["frames"]) == (50, 30, 5)
    assert 0 < report["median_ms"] <= report["p99_ms"] and report["peak_memory_mb"] > 10
    assert "99th percentile" in command("bench", small_onnx, "--size", "1x1").out


def test_export_writes_a_triton_repository_and_keeps_an_existing_one(command, small_checkpoint):
    command("export", "--checkpoint", small_checkpoint, "--triton", "models")
    written = sorted(str(path) for path in Path().rglob("*") if path.is_file())
    assert written == [
        "models/mtu/1/engine.onnx",
        "models/mtu/1/model.py",
        "models/mtu/config.pbtxt",
    ]
    command("export", "--triton", "models", ok=False).assert_refused("exists")
