"""The kernels' own source, run on the host under the sanitizers, and compiled for each GPU."""

import subprocess

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from mtu_export._matching import warp
from mtu_runtime._tensorrt.kernels import compile_kernels
from mtu_runtime._tensorrt.plan import Tensor
from support.matching_cases import assert_right, cases, first_of_equals, make_case
from support.tools import ROOT, SANITIZE, compile_cpp, need_module


@pytest.fixture(scope="module")
def run_kernels():
    shim = ROOT / "tests" / "cuda_shim"
    sources = (shim / "scheduler.cpp", shim / "run_matching.cpp")
    program = compile_cpp(
        "run_matching", "-O2", "-U_FORTIFY_SOURCE", *SANITIZE, f"-I{shim}", *sources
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
                stored = np.full(
                    form.stored_shape, np.nan, value.dtype
                )  # the padding must not count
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


def test_nvcc_compiles_every_architecture_with_no_spills(cpp_plugin):
    """The build treats a spill as an error."""
    content = cpp_plugin.read_bytes()
    assert all(f"sm_{number}".encode() in content for number in (75, 80, 86, 89, 90, 100, 120))
