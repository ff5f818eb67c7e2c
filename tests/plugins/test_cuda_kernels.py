"""The kernels' own source, run on the host under the sanitizers, and compiled for each GPU."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from mtu_export._matching import warp
from mtu_runtime._cuda.compiler import compile_kernels
from mtu_runtime._cuda.kernels import workspace_bytes
from mtu_runtime._native.declarations import Operands
from mtu_runtime._tensorrt.plan import Tensor
from support.matching_cases import assert_right, cases, first_of_equals, make_case
from support.tools import ROOT, SANITIZE, compile_cpp, execute, missing, need_module

pytestmark = pytest.mark.slow

SHIM = ROOT / "tests" / "cuda_shim"


@pytest.fixture(scope="module")
def run_kernels():
    sources = (SHIM / "scheduler.cpp", SHIM / "run_matching.cpp")
    program = compile_cpp(
        "run_matching", "-O2", "-U_FORTIFY_SOURCE", *SANITIZE, f"-I{SHIM}", *sources
    )
    with subprocess.Popen([program], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:

        def run(case, channels_last=False, backwards=False, displacement=None):
            detail = case["detail"]
            half = detail.dtype == np.float16
            rows, columns = detail.shape[2] // 4, detail.shape[3] // 4
            features = case["features"].shape[1] if displacement is None else 0
            header = [
                rows,
                columns,
                features,
                detail.shape[1],
                half,
                half and channels_last,
                *case["first"],
                backwards,
            ]
            process.stdin.write(np.int32(header).tobytes())
            for value in list(case.values())[0 if features else 2 : 4]:
                form = Tensor(value.shape, value.dtype, half and channels_last)
                # NaN in the padding shows if a kernel reads it.
                stored = np.full(form.stored_shape, np.nan, value.dtype)
                form._logical(stored)[...] = value
                process.stdin.write(stored.tobytes())
            process.stdin.write(b"" if features else displacement.tobytes())
            process.stdin.flush()
            warped = np.frombuffer(process.stdout.read(form.bytes), detail.dtype)
            moves = np.frombuffer(process.stdout.read(8 * rows * columns), np.int32)
            return form._logical(warped.reshape(form.stored_shape)), moves.reshape(
                1, 2, rows, columns
            )

        yield run
    assert process.returncode == 0


@settings(max_examples=25)
@given(cases(longest=26), st.booleans(), st.booleans())
@example(make_case(35, 25, 52, 26, "shifted", True, False), True, False)
@example(make_case(35, 13, 96, 48, "shifted", True, False), False, True)
@example(make_case(35, 13, 96, 3, "shifted", False, False), False, True)
@example(make_case(1, 1024, 8, 2, "shifted", True, False), True, False)
def test_matching_agrees_with_pytorch(run_kernels, case, channels_last, backwards):
    assert_right(case, *run_kernels(case, channels_last, backwards))


@pytest.mark.parametrize("fp16", [True, False])
@pytest.mark.parametrize("kind", ["flat", "zero"])
def test_first_of_equal_scores_wins(run_kernels, kind, fp16):
    displacement = run_kernels(make_case(34, 17, 5, 1, kind, fp16, False), backwards=fp16)[1]
    np.testing.assert_array_equal(displacement, first_of_equals(34, 17, kind))


@given(cases(longest=14), st.booleans())
def test_shared_warp_warps_only_on_the_first_frame(run_kernels, case, channels_last):
    moves = np.random.default_rng(0).integers(
        -10, 11, (1, 2, *case["features"].shape[2:]), np.int32
    )
    own = warp(torch.from_numpy(case["detail"]), torch.from_numpy(moves)).numpy()
    warped = run_kernels(case, channels_last, displacement=moves)[0]
    np.testing.assert_array_equal(warped, own if case["first"] else case["previous_detail"])


@pytest.mark.parametrize(
    ("architecture", "start"), [(75, b"\x7fELF"), (120, b"\x7fELF"), (990, b"//")]
)
def test_nvrtc_compiles_them(architecture, start):
    need_module("cuda")
    code = compile_kernels(architecture)
    assert code.startswith(start) and b"mtu_kernel_match_half" in code


@given(st.integers(1, 600), st.integers(1, 1000), st.integers(1, 200), st.booleans())
def test_workspace_fits_what_released_plans_hold(rows, columns, channels, half):
    operands = Operands(rows=rows, columns=columns, feature_channels=channels, half=half)
    cells = (rows + 24) * ((columns - 1) // 12 * 12 + 48)
    assert 0 < workspace_bytes(operands) <= 2 * cells * -(-channels // 16) * 16 * (4 - 2 * half)


def test_fp16_matching_has_no_bank_conflicts():
    traced = ("-fsanitize=thread", "--param=tsan-instrument-func-entry-exit=0", f"-I{SHIM}")
    shared = "-D__shared__=static thread_local"
    kernels = compile_cpp("traced.o", "-c", *traced, shared, SHIM / "scheduler.cpp")
    others = (SHIM / "bank_conflicts.cpp", SHIM / "run_matching.cpp")
    program = compile_cpp("bank_conflicts", "-O1", f"-I{SHIM}", *others, kernels)
    rows, columns, features, detail = 1, 12, 56, 8
    case = np.int32([rows, columns, features, detail, 1, 1, 0, 0]).tobytes()
    case += bytes(2 * 2 * rows * columns * (features + 16 * detail))
    passes, least = map(
        int, subprocess.run(program, input=case, capture_output=True).stderr.split()
    )
    assert passes == least > 10_000


def cuobjdump():
    folders = map(Path, need_module("nvidia").submodule_search_locations)
    found = (tool for folder in folders for tool in folder.glob("*/bin/cuobjdump"))
    return next(found, None) or missing("cuobjdump")


@pytest.mark.parametrize("architecture", [75, 86])
def test_machine_code_loads_whole_packs_and_never_waits_at_a_barrier(architecture, tmp_path):
    tool = cuobjdump()
    cubin = tmp_path / "kernels.cubin"
    cubin.write_bytes(compile_kernels(architecture))

    def listed(option, kernel):
        command = (tool, option, "-fun", f"mtu_kernel_{kernel}", cubin)
        return execute(*command, env={"PATH": str(tool.parent)}).decode()

    usage = dict(re.findall(r"(REG|STACK|SHARED):(\d+)", listed("-res-usage", "match_half")))
    # Two blocks fit Turing's 64 KB and 64 K registers.
    assert int(usage["SHARED"]) <= 32768 and int(usage["REG"]) <= 144 and usage["STACK"] == "0"
    code = re.findall(r"\b(?:LDG|STS|HMMA|BAR)\b[.\w]*", listed("-sass", "match_half"))
    assert all(".128" in name for name in code if name.startswith("LDG"))
    # In the loop, what is multiplied or staged was loaded before the last barrier.
    loop = "".join(name[0] for name in code).split("B")[1]
    assert re.fullmatch("[HS]*H[HS]*L[LS]*", loop), loop
    assert "LDG.E.128" in listed("-sass", "normalise_half")


def test_nvcc_compiles_every_architecture_with_no_spills(cpp_plugin):
    """The build treats a spill as an error."""
    content = cpp_plugin.read_bytes()
    assert all(
        f"sm_{number}".encode() in content for number in (75, 80, 86, 87, 89, 90, 100, 110, 120)
    )
    listed = execute(cuobjdump(), "--list-ptx", cpp_plugin).decode()
    assert re.findall(r"sm_(\d+)", listed) == ["75", "80", "120"]
