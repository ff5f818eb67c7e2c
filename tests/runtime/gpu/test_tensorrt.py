"""What NVIDIA's real TensorRT does with no GPU: building plans, and loading the plugin."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from mtu_export._checkpoint import save_model
from mtu_export._graph import export_step
from mtu_runtime import DeviceError, Engine, ModelError
from mtu_runtime._plan_building.building import build_plan, make_plan
from mtu_runtime._plan_building.child import in_child
from mtu_runtime._plan_building.sizes import ANY_UP_TO_1080P, SizeRange
from support.build_log import logged_build
from support.models import random_model
from support.newer_headers import PLUGIN, build_for_newer
from support.tools import execute, need_folder, need_module

pytestmark = pytest.mark.slow

LOAD_PLUGIN = """
import json, sys, tensorrt_lean_bindings as trt
registry = trt.get_plugin_registry()
if not registry.load_library(sys.argv[1]):
    sys.exit(3)
found = {}
for name in (kind + form for kind in ("CorrelationArgmaxWarp", "SharedWarp")
             for form in ("", "ChannelsLast")):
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


@pytest.mark.parametrize(
    ("stacks", "fp16", "fixed", "in_cpp"),
    [
        (1, True, False, False),
        (1, False, True, True),
        *((2, True, True, in_cpp) for in_cpp in (False, True)),
        *((2, False, False, in_cpp) for in_cpp in (False, True)),
        *((4, True, False, in_cpp) for in_cpp in (False, True)),
        *((4, False, True, in_cpp) for in_cpp in (False, True)),
    ],
)
def test_builds_a_bare_plan(command, request, stacks, fp16, fixed, in_cpp):
    save_model(random_model(stacks, 26, 1), Path("m.safetensors"))
    options = ["--fp16"] if fp16 else []
    options += ["--size", "318x180"] if fixed else []
    options += ["--plugin", request.getfixturevalue("rtx_build") / PLUGIN] if in_cpp else []
    outcome = command("export", "--checkpoint", "m.safetensors", *options)
    assert ("frames of 320x180." if fixed else "32x32 to 1920x1920") in outcome.err
    plan = Path("engine.plan").read_bytes()
    assert plan[1:4] == b"trt" and f"mtu.format_version=1\nmtu.stacks={stacks}".encode() in plan
    if stacks > 1:
        assert b"CorrelationArgmaxWarp" in plan and b"radius" in plan
        assert (b"getCreators" in plan) == in_cpp


def with_unknown_plugin(model):
    for attribute in (attribute for node in model.graph.node for attribute in node.attribute):
        if attribute.name == "plugin_version":
            attribute.s = b"9"
    return model.SerializeToString()


def test_build_fails_when_the_plugin_is_not_taken(small_model):
    model = with_unknown_plugin(export_step(small_model, fp16=True))
    with pytest.raises(ModelError, match="did not take the MTU plugin"):
        build_plan(model, SizeRange.only((64, 64)), plugin=None, gpu=0)


@pytest.mark.usefixtures("without_gpu")
@pytest.mark.parametrize("fp16", [True, False])
def test_plan_is_built_from_the_bodies_when_the_plugin_is_not_taken(fp16):
    model = with_unknown_plugin(export_step(random_model(3, 6, 0), fp16=fp16))
    sizes = ANY_UP_TO_1080P if fp16 else SizeRange.only((64, 64))
    made = make_plan(model, sizes, gpu=0)
    assert "did not take the MTU plugin" in made.notices[0] and "untested" in made.notices[1]
    assert b"mtu.no_plugin=true" in made.content and b"plugin_version" not in made.content


def kernels_of(log):
    """Each kernel's type, and the sides and strides of its images."""
    image = r"Dimensions: \[([-\d,]+)\], Strides: \[([-\d,]+)\]"
    return [
        (name, kind, [tuple(map(json.loads, (f"[{a}]", f"[{b}]"))) for a, b in images])
        for name, kind, rest in re.findall(r"^Name: (\S+), LayerType: (\w+)(.*)", log, re.M)
        for images in [re.findall(image, re.sub(r"Constants: .*?Outputs:", "", rest))]
    ]


@pytest.mark.parametrize(("stacks", "size"), [(2, (2160, 3840)), (4, (720, 1280))])
def test_convolutions_are_aligned_and_the_plugins_need_no_copies(stacks, size):
    model = export_step(random_model(stacks, 26, 1), fp16=True)
    kernels = kernels_of(logged_build(model, size))
    convolutions = [
        images for _, kind, images in kernels if kind in ("correlation", "deconv", "runtime_fusion")
    ]
    layers = len(model.graph.initializer) // 2
    assert len(convolutions) == layers + stacks - 1  # each merge of a warp is split in two
    for _, (_, channel, _, pixel) in (image for images in convolutions for image in images):
        assert channel == 1 and pixel % 8 == 0
    others = [name for name, kind, _ in kernels if kind in ("kgen", "runtime_function")]
    assert len(others) == 2, others  # the frames in, and the frame out


def test_plan_is_built_for_capture():
    log = logged_build(export_step(random_model(1, 4, 0), fp16=True), (4, 4))
    assert "REQUIRE_USER_ALLOCATION is set" in log


def test_builder_that_aborts_does_not_take_us_with_it():
    with pytest.raises(DeviceError, match="status -6 while building"):
        in_child(os.abort, "building")


def test_the_stand_in_refuses_in_the_real_words():
    from support.fake_tensorrt import REFUSALS

    library = next(Path(need_module("tensorrt_rtx_libs").origin).parent.glob("libtensorrt_rtx.*"))
    for words in REFUSALS.values():
        execute("grep", "-qaF", words, library)


def test_the_stand_in_has_only_what_rtx_has():
    import tensorrt_rtx

    for name in ("Runtime", "ICudaEngine", "IExecutionContext", "IRuntimeConfig", "IRuntimeCache"):
        assert stand_in_members(name) <= set(dir(getattr(tensorrt_rtx, name)))


def stand_in_members(name):
    from support import fake_tensorrt

    return {member for member in vars(getattr(fake_tensorrt, name)) if member[0] != "_"}


@pytest.mark.parametrize("earlier_plan", [True, False])
def test_failed_build_leaves_no_stale_plan(command, small_checkpoint, earlier_plan):
    """A new ONNX file beside the earlier plan would pass for that plan's source."""
    if earlier_plan:
        Path("engine.plan").write_bytes(b"old")
    Path("wrong.so").write_bytes(b"no library")
    command(
        "export", "--checkpoint", small_checkpoint, "--plugin", "wrong.so", ok=False
    ).assert_refused("wrong.so")
    assert sorted(os.listdir()) == ["engine.plan" if earlier_plan else "engine.onnx", "wrong.so"]


@pytest.mark.usefixtures("without_gpu")
def test_with_no_driver_only_commands_fall_back(command, small_checkpoint):
    command("export", "--checkpoint", small_checkpoint, "--size", "32x32")
    with pytest.raises(DeviceError, match="no NVIDIA driver"):
        Engine("engine.plan")
    assert "'engine.onnx' runs instead" in command("bench", "engine.plan", "--size", "8x8").err
    command("bench", "engine.plan", "--device", "cuda", ok=False).assert_refused("no NVIDIA driver")


def load_in_lean(version, plugin, used):
    folder = need_folder(f"MTU_TEST_TENSORRT_LEAN_{version}")
    paths = {"PYTHONPATH": str(folder), "LD_LIBRARY_PATH": str(folder / "tensorrt_lean_libs")}
    command = [sys.executable, "-c", LOAD_PLUGIN, plugin, json.dumps(used)]
    return subprocess.run(command, env=os.environ | paths, capture_output=True, text=True)


@pytest.fixture
def plugin_for(request):
    def find(version):
        if version == 11:
            return build_for_newer("11", ["mtu_tensorrt_plugin"]) / PLUGIN
        return (
            request.getfixturevalue("rtx_build" if version == "rtx" else "tensorrt_build") / PLUGIN
        )

    return find


@pytest.mark.parametrize(("built", "loaded"), [(10, 11), (11, 10), ("rtx", 11)])
def test_plugin_refuses_another_major_version(plugin_for, built, loaded):
    result = load_in_lean(loaded, plugin_for(built), {})
    assert result.returncode == 3 and f"and this is TensorRT {loaded}." in result.stderr


@pytest.mark.parametrize("version", [10, 11])
def test_lean_runtime_loads_the_cpp_plugin_and_has_what_we_call(plugin_for, version):
    from mtu_runtime._tensorrt.plugin import creators
    from support.fake_tensorrt import RTX_ONLY

    used = {
        name: sorted(stand_in_members(name) - RTX_ONLY)
        for name in ("Runtime", "ICudaEngine", "IExecutionContext")
    }
    used |= {
        "ExecutionContextAllocationStrategy": ["USER_MANAGED"],
        "IPluginRegistry": ["all_creators", "register_creator"],
    }
    result = load_in_lean(version, plugin_for(version), used)
    in_python = {
        c.name: {field.name: int(np.asarray(field.data)[0]) for field in c.field_names}
        for c in creators()
    }
    assert json.loads(result.stdout or "0") == [in_python, []], result.stderr
