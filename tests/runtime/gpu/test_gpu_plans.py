"""What only the Python library does with plans, on a stand-in for the GPU."""

import os

import pytest

from mtu_runtime import DeviceError, Engine, ModelError
from mtu_runtime._cuda.driver import Resources
from support.models import panning


@pytest.mark.parametrize(
    ("fault", "error", "words"),
    [
        ("version", ModelError, "another TensorRT version or GPU"),
        ("plugin", ModelError, "needs a plugin"),
        ("memory", DeviceError, "out of memory"),
    ],
)
def test_plan_that_does_not_load_names_the_remedy(plan, fake_gpu, fault, error, words):
    fake_gpu.trt.faults["load"] = fault
    with pytest.raises(error, match=words):
        Engine(plan)
    assert fake_gpu.leaks() == 0


@pytest.mark.parametrize(("gpus", "words"), [(0, "no NVIDIA GPU"), (2, "from 0 to 1")])
def test_absent_gpu_is_named(plan, fake_gpu, gpus, words):
    fake_gpu.gpus = gpus
    with pytest.raises(DeviceError, match=words):
        Engine(plan, gpu=2)


def test_bench_sets_a_plan_beside_the_paper(command, plan):
    assert "33 ms" in command("bench", plan, "--size", "32x32", "--frames", 3).out


def test_kernels_are_compiled_once_for_all_sessions_and_runs(plan, fake_gpu):
    for _ in range(2):
        with Engine(plan) as engine:
            for session in (engine.session(), engine.session()):
                list(session.process(panning(5)))
    assert fake_gpu.trt.compilations == [(36, 48)] and fake_gpu.calls["cuGraphLaunch"] == 4


def test_forked_child_leaves_the_gpu_alone(fake_gpu, monkeypatch):
    with Resources(0) as resources, monkeypatch.context() as patch:
        patch.setattr(os, "getpid", lambda: -1)
        resources.close()
        assert fake_gpu.retained == 1
    assert fake_gpu.retained == 0
