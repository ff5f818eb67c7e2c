"""What NVIDIA's real TensorRT does with no GPU: building plans, and loading the plugin."""

import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest

from mtu_export._building import SizeRange, build_plan
from mtu_export._checkpoint import save_model
from mtu_export._graph import export_step
from mtu_runtime import DeviceError, Engine, ModelError
from support.models import random_model
from support.tools import execute, need_folder, need_module

LOAD_PLUGIN = """
import json, sys, tensorrt_lean_bindings as trt
registry = trt.get_plugin_registry()
assert registry.load_library(sys.argv[1])
found = {}
for name in ("CorrelationArgmaxWarp", "SharedWarp"):
    creator = registry.get_creator(name, "1", "mtu")
    plugin = creator.create_plugin(name, creator.field_names, trt.TensorRTPhase.RUNTIME)
    found[name] = {field.name: int(field.data[0]) for field in creator.field_names}
    assert plugin.get_capability_interface(trt.PluginCapabilityType.CORE).plugin_name == name
used = json.loads(sys.argv[2])
absent = [f"{c}.{m}" for c in used for m in used[c] if not hasattr(getattr(trt, c), m)]
print(json.dumps([found, absent]))
"""


@pytest.fixture(autouse=True)
def rtx():
    need_module("tensorrt_rtx")


@pytest.mark.parametrize("in_cpp", [False, True])
@pytest.mark.parametrize(
    ("stacks", "fp16", "fixed"),
    [
        (1, True, False),
        (1, False, True),
        (2, True, True),
        (2, False, False),
        (4, True, False),
        (4, False, True),
    ],
)
def test_builds_a_bare_plan(command, request, stacks, fp16, fixed, in_cpp):
    save_model(random_model(stacks, 26, 1), Path("m.safetensors"))
    options = ["--fp16"] * fp16 + ["--size", "318x180"] * fixed
    options += ["--plugin", request.getfixturevalue("cpp_plugin")] if in_cpp else []
    outcome = command("export", "--checkpoint", "m.safetensors", *options)
    assert ("frames of 320x180." if fixed else "32x32 to 1920x1920") in outcome.err
    plan = Path("engine.plan").read_bytes()
    assert plan[1:4] == b"trt" and f"mtu.format_version=1\nmtu.stacks={stacks}".encode() in plan
    if stacks > 1:
        assert b"CorrelationArgmaxWarp" in plan and b"radius" in plan
        assert (b"getCreators" in plan) == in_cpp


def test_build_fails_when_the_plugin_is_not_taken(small_model):
    model = export_step(small_model, fp16=True)
    for node in model.graph.node:
        del node.attribute[:]
    with pytest.raises(ModelError, match="did not take the MTU plugin"):
        build_plan(model, SizeRange(*[(64, 64)] * 3), plugin=None, gpu=0)


def test_failed_build_leaves_no_stale_plan(command, small_checkpoint):
    Path("engine.plan").write_bytes(b"old")
    Path("wrong.so").write_bytes(b"no library")
    command(
        "export", "--checkpoint", small_checkpoint, "--plugin", "wrong.so", ok=False
    ).assert_refused("wrong.so")
    assert sorted(os.listdir()) == ["engine.onnx", "wrong.so"]


@pytest.mark.usefixtures("without_gpu")
def test_with_no_driver_only_commands_fall_back(command, small_checkpoint):
    command("export", "--checkpoint", small_checkpoint, "--size", "32x32")
    with pytest.raises(DeviceError, match="no NVIDIA driver"):
        Engine("engine.plan")
    assert "'engine.onnx' runs instead" in command("bench", "engine.plan", "--size", "8x8").err
    command("bench", "engine.plan", "--device", "cuda", ok=False).assert_refused("no NVIDIA driver")


@pytest.mark.parametrize("version", [10, 11])
def test_lean_runtime_loads_the_cpp_plugin_and_has_what_we_call(cpp_plugin, version):
    from mtu_runtime._tensorrt.plugin import creators
    from support import fake_tensorrt

    folder = need_folder(f"MTU_TEST_TENSORRT_LEAN_{version}")
    used = {
        name: [member for member in vars(getattr(fake_tensorrt, name)) if member[0] != "_"]
        for name in ("Runtime", "ICudaEngine", "IExecutionContext")
    }
    used["Runtime"] += ["engine_host_code_allowed"]
    used |= {
        "ExecutionContextAllocationStrategy": ["USER_MANAGED"],
        "IPluginRegistry": ["all_creators", "register_creator"],
    }
    paths = {"PYTHONPATH": str(folder), "LD_LIBRARY_PATH": str(folder / "tensorrt_lean_libs")}
    output = execute(
        sys.executable, "-c", LOAD_PLUGIN, cpp_plugin, json.dumps(used), env=os.environ | paths
    )
    in_python = {
        c.name: {field.name: int(np.asarray(field.data)[0]) for field in c.field_names}
        for c in creators()
    }
    assert json.loads(output) == [in_python, []]
