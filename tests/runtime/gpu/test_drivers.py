"""The real TensorRT libraries over a stub driver: what is refused before they could crash."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from functools import partial
from pathlib import Path

import pytest

from mtu_export._graph import export_step
from mtu_runtime._cuda import probe
from mtu_runtime._plan_building.building import build_plan
from mtu_runtime._plan_building.child import in_child
from mtu_runtime._plan_building.sizes import SizeRange
from support.build_log import targets_for
from support.newer_headers import PLUGIN
from support.tools import BUILDS, ROOT, compile_cpp, execute, need_folder, need_module

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_gpu")]

OPEN_IN_PYTHON = """
import sys, mtu_runtime
try:
    mtu_runtime.Engine(sys.argv[1], allow_host_code=sys.argv[2] == "allow", gpu=1)
except mtu_runtime.MtuError as error:
    print(error)
"""
MAKE_PLAN = """
import pathlib, sys, mtu_runtime
from mtu_runtime.internal.plans import SizeRange, make_plan
model, plugin = map(pathlib.Path, sys.argv[1:])
try:
    make_plan(model.read_bytes(), SizeRange.only((8, 8)), gpu=1, plugin=plugin)
except mtu_runtime.MtuError as error:
    print(error)
"""
ANNOUNCE = """
#include <cstdio>
static const int announced = std::fputs("the embedded code ran\\n", stderr);
"""


@pytest.fixture(scope="module")
def stubbed():
    """Runs a program on that driver."""
    folder = BUILDS / "stub-driver"
    folder.mkdir(parents=True, exist_ok=True)
    options = ("-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-Wl,-soname,libcuda.so.1")
    execute("cc", *options, ROOT / "tests/support/stub_driver.c", "-o", folder / "libcuda.so.1")
    libraries = [folder, Path(need_module("tensorrt_rtx_libs").origin).parent]

    def run(*command, more_libraries=(), **variables):
        variables["LD_LIBRARY_PATH"] = os.pathsep.join(map(str, [*more_libraries, *libraries]))
        environment = os.environ | {name: str(value) for name, value in variables.items()}
        options = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True}
        result = subprocess.run([*map(str, command)], env=environment, **options)
        assert result.returncode >= 0, result.stderr
        return result

    return run


@pytest.fixture(scope="module")
def open_in_c(rtx_build):
    folder = rtx_build / "runtime" / "cpp"
    links = (f"-L{folder}", f"-Wl,-rpath,{folder}", "-lmtu", f"-I{ROOT}/runtime/cpp/include")
    return compile_cpp("open_plan", ROOT / "tests" / "cpp" / "open_plan.cpp", *links)


@pytest.fixture(params=["python", "c"])
def open_plan(request, stubbed):
    """Opens a plan on GPU 1, and prints the error."""
    in_c = request.param == "c"
    start = (
        [request.getfixturevalue("open_in_c")] if in_c else [sys.executable, "-c", OPEN_IN_PYTHON]
    )
    return lambda plan, host_code, **variables: stubbed(*start, plan, host_code, **variables)


def built(model, path, plugin):
    content = export_step(model, fp16=True).SerializeToString()
    path.write_bytes(build_plan(content, SizeRange.only((32, 32)), plugin=plugin, gpu=0))
    return path


@pytest.fixture(scope="module")
def plain_plan(small_model, tmp_path_factory):
    need_module("tensorrt_rtx")
    return built(small_model, tmp_path_factory.mktemp("plain") / "m.plan", None)


@pytest.fixture(scope="module")
def announcing_plan(small_model, rtx_build, tmp_path_factory):
    """It embeds a library that says when it is loaded, and that passes on our plugin."""
    folder = tmp_path_factory.mktemp("announcing")
    (folder / "announce.cpp").write_text(ANNOUNCE)
    options = (
        "-shared",
        "-fPIC",
        folder / "announce.cpp",
        "-Wl,--no-as-needed",
        rtx_build / PLUGIN,
    )
    rpath = f"-Wl,-rpath,{(rtx_build / PLUGIN).parent}"
    return built(small_model, folder / "m.plan", compile_cpp("libannounce.so", *options, rpath))


def test_embedded_code_runs_only_where_it_is_allowed(open_plan, announcing_plan):
    assert "the embedded code ran" in open_plan(announcing_plan, "allow").stderr
    refused = open_plan(announcing_plan, "refuse")
    assert "the embedded code ran" not in refused.stderr and "embeds a plugin" in refused.stdout


def test_guard_lets_a_plan_with_no_code_go_on_to_the_gpu(open_plan, plain_plan):
    message = open_plan(plain_plan, "refuse").stdout
    assert message.startswith("TensorRT cannot use the GPU")  # and does not call the plan damaged


def test_plan_with_its_plugin_is_built_in_one_context_and_tested_in_another(
    stubbed, small_onnx, rtx_build
):
    result = stubbed(sys.executable, "-c", MAKE_PLAN, small_onnx, rtx_build / PLUGIN)
    assert result.stdout.startswith("TensorRT cannot use the GPU"), result.stdout
    holds = re.findall(r"driver: (retain|release) 1", result.stderr)
    assert holds == ["retain", "retain", "release"]  # the builder's lasts until its process ends


def test_damaged_plan_is_called_so(open_plan, tmp_path):
    (tmp_path / "m.plan").write_bytes(b"not a plan" * 100)
    assert "is damaged" in open_plan(tmp_path / "m.plan", "allow").stdout


def test_contexts_are_pushed_and_popped_and_gpu_0_is_left_alone(open_plan, plain_plan):
    lines = open_plan(plain_plan, "refuse").stderr.splitlines()
    calls = [line.removeprefix("driver: ") for line in lines if line.startswith("driver: ")]
    assert calls == ["retain 1", *["push 1", "pop 1"] * max(len(calls) // 2 - 1, 1), "release 1"]


def test_old_driver_is_named_before_tensorrt_starts(open_plan, plain_plan):
    result = open_plan(plain_plan, "allow", STUB_CUDA=12040)
    assert "driver is for CUDA 12" in result.stdout and "Update the driver" in result.stdout
    assert "driver: retain" not in result.stderr


def test_failing_driver_is_named(open_plan, plain_plan):
    assert "CUDA error 803" in open_plan(plain_plan, "allow", STUB_INIT=803).stdout


def test_c_library_refuses_another_tensorrt(stubbed, open_in_c, plain_plan, tmp_path):
    lean = need_folder("MTU_TEST_TENSORRT_LEAN_11") / "tensorrt_lean_libs" / "libnvinfer_lean.so.11"
    (tmp_path / "libtensorrt_rtx.so.1").symlink_to(lean)
    message = stubbed(open_in_c, plain_plan, "allow", more_libraries=[tmp_path]).stdout
    assert "built for TensorRT-RTX 1.7, and this is TensorRT 11.4" in message


def script(name):
    return shutil.which(name, path=sysconfig.get_path("scripts"))


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        (
            {"STUB_CUDA": 12040},
            ("release 580", "uninstall tensorrt-rtx-cu13", "[tensorrt-rtx-cu12]"),
        ),
        ({"STUB_CUDA": 11080}, ("too old", "release 525")),
        ({"STUB_SM": 70}, ("sm_70", "Turing")),
        ({}, ("Building a plan for 8x8", "cannot use the GPU")),
    ],
)
def test_command_says_why_the_gpu_is_not_used(stubbed, identity_onnx, variables, words):
    result = stubbed(script("mtu-bench"), identity_onnx, "--size", "8x8", **variables)
    before = result.stderr.partition("Timing")[0]
    assert result.returncode == 0 and "ONNX Runtime, CPU" in result.stdout, result.stderr
    assert all(word in before for word in ("not on TensorRT", *words)), result.stderr


@pytest.mark.parametrize(("version", "extra"), [(12040, "[tensorrt-cu12]"), (13000, "[tensorrt]")])
def test_missing_tensorrt_names_the_extra_for_the_driver(
    command, identity_onnx, without_tensorrt, monkeypatch, version, extra
):
    monkeypatch.setattr(probe, "find_driver", lambda: probe.Driver(version, 1))
    monkeypatch.setattr("mtu_runtime._tensorrt.requirements.cuda_packages", dict)
    assert extra in command("bench", identity_onnx, "--size", "8x8").err
    refused = command("bench", identity_onnx, "--size", "8x8", "--device", "tensorrt", ok=False)
    refused.assert_refused(extra)


@pytest.mark.parametrize(("vendor", "told"), [("0x10de", True), ("0x1002", False)])
def test_gpu_with_no_driver_is_pointed_out(command, identity_onnx, monkeypatch, vendor, told):
    device = Path("pci/0000:01:00.0")
    device.mkdir(parents=True)
    (device / "vendor").write_text(f"{vendor}\n")
    (device / "class").write_text("0x030200\n")
    monkeypatch.setattr(probe, "_PCI_DEVICES", device.parent)
    assert ("no NVIDIA driver" in command("bench", identity_onnx, "--size", "8x8").err) == told


@pytest.mark.parametrize(("capability", "target"), [(75, "SM75"), (90, "CURRENT")])
def test_rtx_builds_for_the_gpu_at_hand(capability, target):
    need_module("tensorrt_rtx")
    assert in_child(partial(targets_for, capability), "configuring") == [target]


@pytest.mark.parametrize(
    ("variables", "failing", "installed"),
    [
        ({"STUB_CUDA": 13010}, "none", [".[tensorrt]"]),
        ({"STUB_CUDA": 12040}, "none", [".[tensorrt-cu12]"]),
        ({"STUB_CUDA": 12040}, "tensorrt-cu12", [".[tensorrt-cu12]", ".[tensorrt-rtx-cu12]"]),
        ({}, "tensorrt", [".[tensorrt]", ".[tensorrt-rtx]", "."]),
        ({"STUB_CUDA": 11080}, "none", ["."]),
        ({"STUB_INIT": 100}, "none", ["."]),
    ],
)
def test_script_installs_the_extra_for_the_driver(stubbed, tmp_path, variables, failing, installed):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    for name in ("runtime", "plugins", "pyproject.toml", "CMakeLists.txt"):
        (tmp_path / name).symlink_to(ROOT / name)
    programs = {
        "pip": f'echo "${{@: -1}}" >>"{tmp_path}/pip.log"; [[ "$*" != *{failing}* ]]',
        "mtu-run": 'echo ran "$@"',
    }
    (tmp_path / ".venv" / "bin").mkdir(parents=True)
    for name, text in programs.items():
        (tmp_path / ".venv" / "bin" / name).write_text(f"#!/bin/bash\n{text}\n")
        (tmp_path / ".venv" / "bin" / name).chmod(0o755)
    for _ in range(2):  # the second run installs nothing
        assert stubbed(tmp_path / "scripts/deblur", "v.mp4", **variables).stdout == "ran v.mp4\n"
    assert (tmp_path / "pip.log").read_text().split() == installed
