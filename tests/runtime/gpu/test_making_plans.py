"""No plan is used untested: the fallbacks, what is remembered of them, and the child processes."""

import re
import signal
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import onnx
import pytest

from mtu_export._portable import portable
from mtu_runtime import DeviceError, Engine, FrameError, ModelError, Session
from mtu_runtime._cuda.faults import NotTriedError
from mtu_runtime._plan_building import building
from mtu_runtime._plan_building.child import in_child
from mtu_runtime.internal.plans import SizeRange, make_plan
from support.models import panning, random_model, saved_onnx

CLIP = panning(7, 8, 8)
HOUR = 3600


@pytest.fixture
def model(small_model, tmp_path):
    return saved_onnx(small_model, tmp_path / "m.onnx", fp16=True)


@pytest.fixture
def builds(fake_gpu, monkeypatch):
    """For each build, whether it had the plugin."""
    made, build = [], building.build_plan

    def counted(*arguments, **options):
        made.append(options["use_plugin"])
        return build(*arguments, **options)

    monkeypatch.setattr(building, "build_plan", counted)
    return made


@pytest.fixture
def wait(monkeypatch):
    def move_clock(seconds):
        now = time.time
        monkeypatch.setattr(time, "time", lambda: now() + seconds)

    return move_clock


def restore(model, device="tensorrt"):
    with Session(model, device=device) as session:
        return list(session.process(CLIP))


def restore_with_no_warning(model):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return restore(model)


def file_to_delete(message):
    return Path(re.search(r"to try again sooner, delete '(.*)'", str(message))[1])


def test_plan_for_a_range_is_tested_at_two_sizes(model, fake_gpu):
    made = make_plan(model.read_bytes(), SizeRange((8, 8), (12, 16), (16, 24)), gpu=0)
    assert made.tested_sizes == ((12, 16), (16, 24)) and made.has_plugin and not made.notices
    assert fake_gpu.trt.compilations == [(12, 16), (16, 24)] and fake_gpu.leaks() == 0


def test_plan_built_with_no_gpu_says_that_it_is_untested(model, fake_gpu):
    fake_gpu.gpus = 0
    made = make_plan(model.read_bytes(), SizeRange.only((8, 8)), gpu=0)
    assert not made.tested_sizes and "untested" in made.notices[0]


def test_wrong_plan_is_not_returned(model, fake_gpu):
    fake_gpu.trt.faults |= {"wrong_plain": True, "wrong_graph": True}
    with pytest.raises(DeviceError, match=r"fails its test.*no plugin fails too"):
        make_plan(model.read_bytes(), SizeRange.only((8, 8)), gpu=0)


@pytest.mark.parametrize("fault", ["wrong_graph", "wrong_after_cut"])
def test_saved_plan_that_fails_with_graphs_is_never_run_with_them(model, fake_gpu, fault):
    fake_gpu.trt.faults[fault] = True
    made = make_plan(model.read_bytes(), SizeRange.only((8, 8)), gpu=0)
    assert made.has_plugin and "without CUDA graphs" in made.notices[0]
    model.with_suffix(".plan").write_bytes(made.content)
    before = fake_gpu.calls["cuGraphLaunch"]
    np.testing.assert_array_equal(restore(model.with_suffix(".plan")), restore(model, "cpu"))
    assert fake_gpu.calls["cuGraphLaunch"] == before


def test_no_plugin_is_built_on_request_with_no_warning(model, builds):
    made = make_plan(model.read_bytes(), SizeRange.only((8, 8)), gpu=0, use_plugin=False)
    assert builds == [False] and made.tested_sizes and not (made.has_plugin or made.notices)


@pytest.mark.parametrize("fault", ["build_plugin", "wrong_plugin"])
def test_failing_plugin_gives_way_to_the_bodies_for_a_day(model, builds, fake_gpu, wait, fault):
    fake_gpu.trt.faults[fault] = True
    for _ in range(2):
        with pytest.warns(UserWarning, match="without the MTU plugin.*remembered for a day"):
            np.testing.assert_array_equal(restore(model), restore(model, "cpu"))
        fake_gpu.trt.faults.clear()
    assert builds == [True, False]
    wait(25 * HOUR)
    restore_with_no_warning(model)
    assert builds == [True, False, True]


def test_portable_file_is_built_as_it_is_and_only_at_its_own_size(model, builds):
    onnx.save(portable(onnx.load(model), size=(8, 8)), model)
    with pytest.warns(UserWarning, match="ordinary file"):
        np.testing.assert_array_equal(restore(model), restore(model, "cpu"))
        with pytest.raises(FrameError, match="fixed at 8x8"):
            Session(model, device="tensorrt").push(panning(1, 12, 8)[0])
    assert builds == [False]


def test_model_with_no_matching_is_not_built_twice(builds, fake_gpu, tmp_path):
    fake_gpu.trt.faults["build"] = True
    with pytest.raises(ModelError):
        restore(saved_onnx(random_model(1, 4, 0), tmp_path / "one.onnx"))
    assert builds == [False]


@pytest.mark.parametrize("way", ["wait", "delete"])
def test_fault_with_graphs_is_not_remembered_for_ever(model, builds, fake_gpu, wait, way):
    fake_gpu.trt.faults["capture"] = True
    with pytest.warns(UserWarning, match="without CUDA graphs") as told:
        restore(model)
    fake_gpu.trt.faults.clear()
    wait(25 * HOUR) if way == "wait" else file_to_delete(told[0].message).unlink()
    restore_with_no_warning(model)
    assert len(builds) == (1 if way == "wait" else 2)


def test_slower_plan_still_serves_when_another_try_fails(model, builds, fake_gpu, wait):
    fake_gpu.trt.faults["wrong_plugin"] = True
    for _ in range(3):
        with pytest.warns(UserWarning, match="without the MTU plugin"):
            restore(model)
        if len(builds) == 2:
            fake_gpu.trt.faults["build"] = True
            wait(25 * HOUR)
    assert len(builds) == 4


@pytest.mark.parametrize("way", ["wait", "delete", "clock set back"])
def test_failed_build_is_not_repeated_at_once(model, builds, fake_gpu, wait, way):
    fake_gpu.trt.faults["build"] = True
    for words in ("cannot build", "cannot build.*in an earlier run"):
        with pytest.raises(ModelError, match=words) as failure:
            restore(model)
        fake_gpu.trt.faults.clear()
        wait(2 * HOUR)
    assert builds == [True, False]
    if way == "delete":
        file_to_delete(failure.value).unlink()
    else:
        wait(21 * HOUR if way == "wait" else -5 * HOUR)
    restore_with_no_warning(model)


def test_lack_of_memory_gets_no_fallback_and_is_remembered_for_an_hour(
    model, builds, fake_gpu, wait
):
    fake_gpu.capacity = 1000
    for _ in range(2):
        with pytest.raises(DeviceError, match=r"out of memory.*an hour"):
            restore(model)
        fake_gpu.capacity = 2**30
    assert builds == [True]
    wait(HOUR)
    restore_with_no_warning(model)


def test_exclusive_gpu_builds_one_size_after_another(model, builds, fake_gpu):
    fake_gpu.exclusive = True
    with Session(model, device="tensorrt") as session:
        for clip in (CLIP, panning(1, 12, 8)):
            assert len(list(session.process(clip))) == len(clip)
    assert make_plan(model.read_bytes(), SizeRange.only((8, 8)), gpu=0).tested_sizes
    assert builds == [True] * 3


def test_exclusive_gpu_that_is_taken_is_named_and_not_remembered(model, builds, fake_gpu):
    fake_gpu.exclusive = True
    with Engine(model, device="tensorrt") as engine:
        with engine.session() as running:
            running.push(panning(1, 12, 8)[0])
            with pytest.raises(DeviceError, match="exclusive-process mode"):
                engine.session().push(CLIP[0])
        engine.session().push(CLIP[0])
    assert builds == [True] * 3


@pytest.mark.parametrize("host", ["/bin/false", "", None])
def test_child_starts_where_the_host_program_is_not_python(monkeypatch, host):
    monkeypatch.setattr(sys, "executable", host)
    assert in_child(partial(pow, 2, 5), "counting") == 32


def test_host_with_no_python_program_is_told_what_to_set(monkeypatch, tmp_path):
    for name in ("executable", "exec_prefix", "base_exec_prefix"):
        monkeypatch.setattr(sys, name, str(tmp_path))
    with pytest.raises(DeviceError, match=r"Set sys\.executable"):
        in_child(int, "counting")


def test_interrupted_child_is_no_fault_of_the_plan():
    with pytest.raises(NotTriedError, match="interrupted while building"):
        in_child(partial(signal.raise_signal, signal.SIGINT), "building")
