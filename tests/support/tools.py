"""Outside tools. A test skips without one, unless MTU_REQUIRE_TOOLS makes that a failure."""

import importlib.util
import os
import shutil
import subprocess
from pathlib import Path

import pytest
from filelock import FileLock

ROOT = Path(__file__).parents[2]
BUILDS = ROOT / "build" / "tests"


def missing(what):
    if os.environ.get("MTU_REQUIRE_TOOLS"):
        pytest.fail(f"{what} is missing")
    pytest.skip(f"{what} is missing; .ci/run installs it")


def need_program(name):
    return shutil.which(name) or missing(name)


def need_module(name):
    return importlib.util.find_spec(name) or missing(name)


def need_folder(variable):
    return Path(os.environ.get(variable) or missing(variable))


def execute(*command, **options):
    """The standard output of a command that must succeed."""
    options.setdefault("timeout", 900)
    if "input" not in options:
        options["stdin"] = subprocess.DEVNULL
    result = subprocess.run([*map(str, command)], capture_output=True, **options)
    assert result.returncode == 0, (result.stdout[-2000:] + result.stderr[-4000:]).decode(
        errors="replace"
    )
    return result.stdout


def build_lock(name):
    """Tests run in several processes, which share the builds."""
    BUILDS.mkdir(parents=True, exist_ok=True)
    return FileLock(BUILDS / f"{name}.lock")


def cmake_build(name, *options, targets=("all",)):
    need_program("cmake")
    folder = BUILDS / name
    with build_lock(name):
        execute("cmake", "-S", ROOT, "-B", folder, "-DMTU_WERROR=ON", *options)
        execute("cmake", "--build", folder, "-j", os.cpu_count(), "--target", *targets)
    return folder


def compile_cpp(output, *arguments):
    BUILDS.mkdir(parents=True, exist_ok=True)
    warnings = ["-Wall", "-Wextra", "-Werror", "-Wno-unknown-pragmas"]
    folders = [f"-I{ROOT / folder}" for folder in ("plugins", "runtime/cpp")]
    # Another test process may have the output open, so it is replaced and not rewritten.
    fresh = BUILDS / f"{output}.{os.getpid()}"
    execute("c++", "-std=c++17", *warnings, *folders, *arguments, "-o", fresh)
    return fresh.replace(BUILDS / output)


SANITIZE = ("-fsanitize=address,undefined", "-fno-sanitize-recover=all")
