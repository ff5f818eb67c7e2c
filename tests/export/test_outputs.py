"""What mtu-export leaves on disk: after a failed plan, through links, and on a full disk."""

import errno
import functools
import os
from pathlib import Path

import numpy as np
import onnx
import pytest

from mtu_export._checking import report
from mtu_export._graph import IDENTITY, metadata_of
from mtu_export._operator_check import OperatorResult
from mtu_runtime import Engine, ModelError
from support.tools import need_module


@pytest.fixture
def export(command, small_checkpoint):
    return functools.partial(command, "export", "--checkpoint", small_checkpoint)


@pytest.fixture
def export_plan(export, fake_gpu):
    return functools.partial(export, "--size", "48x32")


def files():
    return {str(path): path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def spoil_every_plan(fake_gpu):
    fake_gpu.trt.faults["wrong_plain"] = fake_gpu.trt.faults["wrong_graph"] = True


def operators_checked(command):
    return "TensorRT plugin:" in command("check", "engine.plan", "--frames", 3).out


@pytest.mark.parametrize("exclusive", [False, True])
def test_a_plan_is_checked_and_then_written(export_plan, fake_gpu, exclusive):
    fake_gpu.exclusive = exclusive
    outcome = export_plan()
    assert "TensorRT plugin: 0 wrong cells" in outcome.out and outcome.out.endswith("PASSED\n")
    assert "warning" not in outcome.err and sorted(files()) == ["engine.onnx", "engine.plan"]


def test_a_plan_that_fails_its_test_is_never_written(export_plan, fake_gpu):
    spoil_every_plan(fake_gpu)
    export_plan(ok=False).assert_refused("Only 'engine.onnx'")
    assert list(files()) == ["engine.onnx"]
    export_plan("--triton", "models", ok=False).assert_refused("test")
    assert os.listdir() == ["engine.onnx"]


@pytest.mark.parametrize("change", [[], ["--fp16"]], ids=["same model", "another model"])
def test_a_plan_that_fails_its_test_replaces_nothing(export_plan, fake_gpu, change):
    export_plan()
    before = files()
    spoil_every_plan(fake_gpu)
    export_plan(*change, ok=False).assert_refused("test")
    assert files() == before


def test_a_plan_that_fails_only_against_pytorch_is_never_written(export_plan, monkeypatch):
    monkeypatch.setattr(report, "failures", lambda *_: ["a frame is wrong"])
    export_plan(ok=False).assert_refused("differs from PyTorch", "Only 'engine.onnx'")
    assert list(files()) == ["engine.onnx"]


def test_a_plugin_that_fails_its_own_check_is_left_out(command, export_plan, monkeypatch):
    monkeypatch.setattr(report, "check_operator", lambda form, *_, **__: OperatorResult(form, 1, 0))
    outcome = export_plan()
    assert "warning: The plan with the plugin differs" in outcome.err and "PASSED" in outcome.out
    assert not operators_checked(command)


def test_a_wrong_plugin_is_left_out_with_a_warning(command, export_plan, fake_gpu):
    fake_gpu.trt.faults["wrong_plugin"] = True
    assert "warning" in export_plan().err
    assert not operators_checked(command)


def test_no_plugin_leaves_it_out_on_request(command, export_plan):
    outcome = export_plan("--no-plugin")
    assert "PASSED" in outcome.out and "warning" not in outcome.err
    assert not operators_checked(command)


def test_triton_gets_a_checked_plan(export_plan):
    assert "PASSED" in export_plan("--triton", "models").out
    assert "models/mtu/1/engine.plan" in files()


@pytest.mark.slow
@pytest.mark.usefixtures("without_gpu")
@pytest.mark.parametrize("precision", [[], ["--fp16"]], ids=["fp32", "fp16"])
def test_real_tensorrt_rtx_builds_an_untested_plan_with_no_plugin(export, precision):
    need_module("tensorrt_rtx")
    assert "untested" in export("--no-plugin", *precision).err
    plan = Path("engine.plan").read_bytes()
    assert plan[1:4] == b"trt" and b"mtu.format_version=1" in plan and b"radius" not in plan


def test_links_are_written_through_and_modes_are_kept(export_plan):
    Path("store").mkdir()
    for suffix in (".onnx", ".plan"):
        target = Path("store/current" + suffix)
        target.write_bytes(b"old")
        target.chmod(0o600)
        Path("engine" + suffix).symlink_to(target)
    assert "Removed" not in export_plan().err
    for link in map(Path, ("engine.onnx", "engine.plan")):
        assert link.is_symlink() and link.stat().st_mode & 0o777 == 0o600
        Engine(link).close()


def test_the_stale_plan_beside_a_link_s_target_is_removed(export):
    Path("store").mkdir()
    for name in ("store/current.onnx", "store/current.plan", "store/other.plan"):
        Path(name).write_bytes(b"old")
    Path("m.onnx").symlink_to("store/current.onnx")
    assert "current.plan" in export("-o", "m.onnx").err
    assert sorted(os.listdir("store")) == ["current.onnx", "other.plan"]


@pytest.mark.parametrize("target", ["m.onnx", "nowhere/m.onnx", "/dev/null", "checkpoint"])
def test_a_link_to_a_bad_place_is_refused(export, small_checkpoint, target):
    Path("m.onnx").symlink_to(small_checkpoint if target == "checkpoint" else target)
    export("-o", "m.onnx", ok=False).assert_refused("m.onnx")
    assert os.listdir() == ["m.onnx"] and Path("m.onnx").is_symlink()


@pytest.mark.parametrize(
    ("arguments", "room"), [([], 0), ([], 1), (["--triton", "models"], 1)], ids=str
)
def test_a_full_disk_is_named_and_costs_no_earlier_file(export_plan, monkeypatch, arguments, room):
    Path("engine.onnx").write_bytes(b"old")
    Path("engine.plan").write_bytes(b"old")
    before, written, write_bytes = files(), [], Path.write_bytes

    def filling(path, content):
        """The working folder has room for only so many files."""
        if path.resolve().is_relative_to(Path.cwd()):
            written.append(path)
        if len(written) > room:
            write_bytes(path, content[:10])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write_bytes(path, content)

    monkeypatch.setattr(Path, "write_bytes", filling)
    outcome = export_plan(*arguments, ok=False)
    outcome.assert_refused("full")
    assert "writable" not in outcome.err and files() == before


def edit(path, value):
    model = onnx.load(path)
    bias = model.graph.initializer[-1]
    bias.CopyFrom(onnx.numpy_helper.from_array(np.full(3, value, np.float32), bias.name))
    onnx.save(model, path)
    return metadata_of(model)


def test_restamping_makes_an_edited_file_usable_as_other_weights(command, export):
    export("-o", "m.onnx")
    Path("m.plan").write_bytes(b"old")
    before = files()
    assert "already" in command("export", "--restamp", "m.onnx").err and files() == before
    metadata = edit("m.onnx", 0.25)
    with pytest.raises(ModelError):
        Engine("m.onnx")
    assert "Removed 'm.plan'" in command("export", "--restamp", "m.onnx").err
    assert Engine("m.onnx").info.weights_sha256 != metadata[IDENTITY]
    assert "PASSED" in command("check", "m.onnx", "--frames", 3).out


def test_restamping_refuses_weights_that_are_not_finite(command, export):
    export("-o", "m.onnx")
    edit("m.onnx", np.inf)
    command("export", "--restamp", "m.onnx", ok=False).assert_refused("out.bias", "infinity")


def test_restamping_refuses_a_bad_file(command, spoil, small_onnx):
    command("export", "--restamp", spoil(small_onnx), ok=False).assert_refused("bad.onnx")
