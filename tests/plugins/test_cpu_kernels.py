"""The vector kernels in the forms that this machine would not choose for itself."""

import os
import platform
import sys

import pytest

from support.tools import BUILDS, ROOT, SANITIZE, execute, need_program

pytestmark = pytest.mark.slow
on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86 CPU")


def need_flag(flag):
    with open("/proc/cpuinfo") as description:
        if flag not in description.read().split():
            pytest.skip(f"this CPU lacks {flag}")


def checker(name, compiler, target, *options):
    BUILDS.mkdir(parents=True, exist_ok=True)
    plugins = ROOT / "plugins"
    sources = ROOT / "tests/cpp/check_kernels.cpp", plugins / f"cpu/vector/{target}.cpp"
    common = "-std=c++17", "-Wall", "-Wextra", "-Werror", "-Wno-psabi", "-ffp-contract=fast"
    table = f"-DMTU_CHECKED={target}_kernels"
    program = BUILDS / f"check_kernels_{name}"
    execute(
        need_program(compiler), *common, table, f"-I{plugins}", *options, *sources, "-o", program
    )
    return program


def test_16_lanes_are_right_on_any_cpu():
    program = checker("16", "c++", "baseline", "-DMTU_TARGET_16_LANES", *SANITIZE)
    assert execute(program) == b"16 lanes\n"


@on_x86
def test_neon_is_right_in_an_emulator():
    program = checker("neon", "aarch64-linux-gnu-g++", "baseline", "-O2", "-static")
    assert execute(need_program("qemu-aarch64"), program) == b"NEON\n"


@on_x86
@pytest.mark.parametrize(
    ("target", "flag", "name"),
    [("avx512", "avx512bw", "AVX-512"), ("avx2", "avx2", "AVX2"), ("baseline", "sse2", "portable")],
)
def test_clang_builds_the_same_kernels(target, flag, name):
    program = checker(target, "clang++", target, "-O1")
    need_flag(flag)
    narrowed = os.environ | ({"MTU_NO_AVX512": "1"} if target == "avx2" else {})
    assert execute(program, env=narrowed).decode() == f"{name}\n"


@on_x86
@pytest.mark.parametrize(
    ("variable", "flag"),
    [("MTU_NO_AVX512", "avx512bw"), ("MTU_NO_AVX2", "avx2"), ("MTU_NO_INT16", "avx2")],
)
def test_narrower_kernels_pass_the_operators_tests(variable, flag):
    need_flag(flag)
    chosen = (
        "native_matching or first_of_equal or each_layer or stay_fp16 or words or seams or widest"
    )
    tests = "tests/plugins/test_cpu_operators.py", "tests/runtime/test_fusion.py"
    command = sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *tests, "-k", chosen
    execute(*command, env=os.environ | {variable: "1"}, cwd=ROOT)
