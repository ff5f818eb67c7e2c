"""Both libraries inside someone else's process: forks, limits on memory and cores, telemetry."""

import gc
import os
import re
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from mtu_runtime import DeviceError
from mtu_runtime._native.declarations import Needs
from mtu_runtime._native.memory import MemoryBudget, MemoryShare
from mtu_runtime._onnx.model import session_options
from support.libraries import LANGUAGES, c_library, engine_class, restored
from support.tools import ROOT, compile_cpp, execute

MB = 10**6
MOUNTS = {
    1: "36 32 0:33 {} /sys/fs/cgroup/{} rw,relatime shared:9 - cgroup cgroup rw,{}",
    2: "42 32 0:39 {} /sys/fs/cgroup rw,relatime - cgroup2 cgroup2 rw",
}


@pytest.fixture(params=LANGUAGES)
def language(request):
    if request.param == "c":
        c_library()
    return request.param


@pytest.fixture
def hosted(language, small_onnx):
    def run(scenario, **options):
        command = (sys.executable, "-m", "support.hosted", scenario, language, small_onnx)
        return execute(*command, cwd=ROOT / "tests", timeout=200, **options).decode()

    return run


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Writes the files of a stand-in for /proc and /sys, in the kernel's formats."""
    gc.collect()  # earlier tests' sessions hold promised memory
    monkeypatch.setenv("MTU_SYSTEM_ROOT", str(tmp_path))

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


def version_2(own, files, root="/"):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    return {"proc/self/cgroup": f"0::{own}", "proc/self/mountinfo": MOUNTS[2].format(root), **files}


def version_1(own, files, root="/"):
    controllers = ("cpuset", "cpu,cpuacct", "memory")
    mounts = [MOUNTS[1].format(root, name, name) for name in controllers]
    return {
        "proc/self/cgroup": "\n".join([*(f"1:{name}:{own}" for name in controllers), "0::/"]),
        "proc/self/mountinfo": "\n".join([MOUNTS[2].format("/"), *mounts]),
        **{f"sys/fs/cgroup/{name}": text for name, text in files.items()},
    }


def limited(folder, limit, used=0):
    return {f"{folder}memory.max": limit, f"{folder}memory.current": used}


def limited_1(folder, limit, used=0):
    names = (f"memory/{folder}memory.{name}_in_bytes" for name in ("limit", "usage"))
    return dict(zip(names, (limit, used), strict=True))


def test_forked_child_works_or_is_told_why_and_always_exits(hosted):
    assert "began before the process was forked" in hosted("fork")


def test_child_forked_during_a_step_works(hosted):
    assert hosted("fork_during_steps") == ""


FORTY_MB_FREE = {
    "machine": {"proc/meminfo": "MemTotal: 999999999 kB\nMemAvailable:    39063 kB"},
    "own": version_2("/a/b", limited("a/", "max") | limited("a/b/", 50 * MB, 10 * MB)),
    "parent": version_2("/a/b", limited("a/", 70 * MB, 30 * MB) | limited("a/b/", 900 * MB)),
    "container": version_2("/", limited("", 40 * MB)),
    "cache": version_2(
        "/",
        limited("", 50 * MB, 40 * MB)
        | {"memory.stat": f"anon 7\ninactive_file {20 * MB}\nactive_file {10 * MB}"},
    ),
    "own, version 1": version_1(
        "/a",
        limited_1("", 2**63 - 4096, 5)
        | limited_1("a/", 50 * MB, 30 * MB)
        | {"memory/a/memory.stat": f"inactive_file 1\ntotal_inactive_file {20 * MB}"},
    ),
    "container, version 1": version_1(
        "/docker/x/job", limited_1("", 900 * MB) | limited_1("job/", 40 * MB), root="/docker/x"
    ),
}


@pytest.mark.parametrize("case", FORTY_MB_FREE)
def test_frames_past_the_free_memory_are_refused(language, small_onnx, system, case):
    system(FORTY_MB_FREE[case])
    engine = engine_class(language)(small_onnx)
    with pytest.raises(DeviceError, match=r"3840x2160 frames need .* GB .* 40 MB is free"):
        restored(engine, np.zeros((1, 2160, 3840, 3), np.uint8))
    assert len(restored(engine, np.zeros((1, 64, 64, 3), np.uint8))) == 1


def test_real_limit_on_address_space_is_read(hosted):
    assert re.search(r"need about .* and (2..|300) MB is free", hosted("limit_address_space"))


@pytest.mark.usefixtures("every_core")
def test_all_the_admitted_sessions_run_within_the_limit(hosted, system):
    system(version_2("/", limited("", 300 * MB)))
    admitted, peak = map(int, hosted("fill_container").split())
    assert admitted > 1 and peak < 300 * MB


def test_memory_returns_with_the_last_session(hosted):
    held, left = map(int, hosted("give_back").split())
    assert left < held / 10


def test_memory_is_counted_from_when_it_is_promised(system):
    system(version_2("/", limited("", 100 * MB)))
    budgets = MemoryBudget(), MemoryBudget()
    share = MemoryShare(budgets[0], Needs(30 * MB, 50 * MB), 1, 1)
    with pytest.raises(DeviceError, match="20 MB is free"):
        MemoryShare(budgets[0], Needs(30 * MB, 50 * MB), 1, 1)
    share.settle()  # the stand-in's usage does not rise, as the kernel's would
    with pytest.raises(DeviceError, match=r"about 80 MB .* 50 MB is free"):
        MemoryShare(budgets[1], Needs(30 * MB, 50 * MB), 1, 1)
    share.close()
    budgets[0].close()
    MemoryShare(budgets[1], Needs(50 * MB, 50 * MB), 1, 1).close()


@pytest.mark.parametrize(("cores", "free", "at_once"), [(8, 0, 1), (8, 25, 3), (2, 900, 2)])
def test_steps_run_at_once_only_as_cores_and_memory_allow(system, cores, free, at_once):
    budget = MemoryBudget(cores)
    shares = [MemoryShare(budget, Needs(0, 10 * MB), 1, 1) for _ in range(6)]
    with shares[0].step():
        system(version_2("/", limited("", free * MB)))
    started, go_on = [], threading.Event()

    def step(share):
        with share.step():
            started.append(share)
            go_on.wait()

    with ThreadPoolExecutor(6) as pool:
        pool.map(step, shares)
        for _ in range(3000):
            time.sleep(0.01)
            if len(started) >= at_once:
                break
        time.sleep(0.2)
        together = len(started)
        go_on.set()
    assert (together, len(started)) == (at_once, 6)


def quota_1(folder, quota):
    names = (f"cpu,cpuacct/{folder}cpu.cfs_{name}_us" for name in ("quota", "period"))
    return dict(zip(names, (quota, 100000), strict=True))


@pytest.fixture
def every_core():
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, range(os.cpu_count()))
    yield len(os.sched_getaffinity(0))
    os.sched_setaffinity(0, before)


@pytest.mark.parametrize(
    ("files", "quota"),
    [
        (version_2("/a/b", {"a/cpu.max": "50000 100000", "a/b/cpu.max": "max 100000"}), 1),
        (version_2("/", {"cpu.max": "150000 100000"}), 2),
        (version_2("/", {"cpu.max": "max 100000"}), 9999),
        (version_1("/a", quota_1("", -1) | quota_1("a/", 100000)), 1),
        (version_1("/a", quota_1("a/", -1)), 9999),
    ],
)
def test_threads_follow_the_cpu_quota(system, every_core, files, quota):
    system(files)
    cores = min(quota, every_core)
    assert session_options(None).intra_op_num_threads == (cores if cores < os.cpu_count() else 0)
    assert session_options(5).intra_op_num_threads == 5


def test_no_thread_starts_outside_a_taskset(hosted, every_core):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    assert hosted("threads") == "0\n"


@pytest.mark.usefixtures("every_core")
def test_no_thread_starts_past_a_quota(hosted, system):
    system(version_2("/", {"cpu.max": "100000 100000"}))
    assert hosted("threads") == "0\n"


@pytest.mark.parametrize(("given", "seen"), [(None, "1"), ("0", "0")])
def test_telemetry_is_off_before_onnx_runtime_starts(language, small_onnx, tmp_path, given, seen):
    """Stand-ins for ONNX Runtime report what it would see, so that the real one never sends."""
    environment = {k: v for k, v in os.environ.items() if k != "ORT_DISABLE_TELEMETRY"}
    environment |= {"ORT_DISABLE_TELEMETRY": given} if given else {}
    if language == "python":
        report = (
            "import os; print(os.environ.get('ORT_DISABLE_TELEMETRY'), flush=True); os._exit(0)"
        )
        (tmp_path / "onnxruntime.py").write_text(report)
        command = [sys.executable, "-c", "import mtu_runtime"]
    else:
        source = ROOT / "tests" / "cpp" / "telemetry_witness.cpp"
        environment["MTU_ONNXRUNTIME"] = str(compile_cpp("witness.so", "-shared", "-fPIC", source))
        command = [ROOT / "build" / "tests" / "plain" / "mtu-pipe", small_onnx, "4x4"]
    result = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert result.stdout == f"{seen}\n"
