"""The device that builds its own plans, and a command's way to it, on a stand-in for the GPU."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

from mtu_runtime import DeviceError, Engine, ModelError, Session
from mtu_runtime._core import cache
from mtu_runtime._core.cache import CacheFile
from mtu_runtime._onnx import cpu_comparison
from mtu_runtime._onnx.backend import cpu_backend
from mtu_runtime._plan_building import building, building_backend
from support.media import make_video
from support.models import panning, random_model, saved_onnx


@pytest.fixture
def model(small_model, tmp_path):
    return saved_onnx(small_model, tmp_path / "m.onnx", fp16=True)


@pytest.fixture
def builds(fake_gpu, monkeypatch):
    """The size of each plan that is built."""
    sizes, build = [], building.build_plan

    def counted(content, size_range, **options):
        sizes.append(size_range.most)
        return build(content, size_range, **options)

    monkeypatch.setattr(building, "build_plan", counted)
    return sizes


def restore(model, frames, device="tensorrt", **options):
    with Session(model, device=device, **options) as session:
        return list(session.process(frames))


def test_each_size_gets_a_plan_and_the_cpu_results(model, builds, fake_gpu):
    clips = [panning(6, 18, 21), panning(3, 12, 8), panning(2, 19, 24)]
    with Engine(model, device="tensorrt") as engine, engine.session() as session:
        assert engine.info.device == "tensorrt"
        for clip in clips:
            np.testing.assert_array_equal(list(session.process(clip)), restore(model, clip, "cpu"))
            assert len(engine._backend._plans) == 1  # an idle plan does not hold its GPU memory
    assert builds == [(20, 24), (12, 8)] and fake_gpu.leaks() == 0


def test_a_plan_in_use_is_kept(model, builds):
    first, second = panning(4, 8, 8), panning(1, 12, 8)
    with Engine(model, device="tensorrt") as engine:
        session = engine.session()
        restored = session.push(first[0])
        list(engine.session().process(second))
        restored += session.process(first[1:])
    np.testing.assert_array_equal(restored, restore(model, first, "cpu"))


@pytest.mark.parametrize("change", ["model", "gpu", "driver", "tensorrt", "release", None])
def test_cached_plan_serves_only_what_it_was_built_for(
    model, builds, fake_gpu, monkeypatch, change
):
    restore(model, panning(1, 8, 8))
    if change == "model":
        saved_onnx(random_model(2, 6, 1, seed=1), model, fp16=True)
    elif change == "gpu":
        fake_gpu.name = b"Another"
    elif change == "driver":
        fake_gpu.version += 10
    elif change == "tensorrt":
        fake_gpu.trt.__version__ = "1.8.0"
    elif change == "release":
        monkeypatch.setattr(building_backend, "__version__", "99")
    restore(model, panning(1, 8, 8))
    assert len(builds) == (2 if change else 1)


@pytest.mark.parametrize("damage", ["flipped", "truncated", "refused"])
def test_damaged_entry_is_built_again(model, builds, own_cache, damage):
    expected = restore(model, panning(1, 8, 8))
    (path,) = own_cache.glob("*.plan")
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    if damage != "refused":
        path.write_bytes(content if damage == "flipped" else content[:20])
    else:  # it is whole, but not for this TensorRT
        entry = CacheFile("plan")
        entry._name = path.name
        entry.write(entry.read().partition(b"\n")[0] + b"\nsomething else")
    for _ in range(2):
        np.testing.assert_array_equal(restore(model, panning(1, 8, 8)), expected)
    assert len(builds) == 2


def test_two_at_once_build_one_plan(model, builds):
    together = threading.Barrier(2)

    def run(_):
        with Session(model, device="tensorrt") as session:
            together.wait()
            return list(session.process(panning(1, 8, 8)))

    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(*pool.map(run, range(2)))
    assert len(builds) == 1


def test_wrong_plan_is_neither_used_nor_cached(model, builds, fake_gpu, own_cache):
    fake_gpu.trt.faults |= {"wrong_plain": True, "wrong_graph": True}
    with pytest.raises(DeviceError, match="fails its test: a frame"):
        restore(model, panning(1, 8, 8))
    assert not list(own_cache.glob("*.plan")) and fake_gpu.leaks() == 0


def test_wrong_state_fails_even_when_the_frames_agree(builds, tmp_path, monkeypatch):
    from support.fake_tensorrt import IExecutionContext

    deaf, read = random_model(2, 6, 1), IExecutionContext._read
    deaf.out.weight.zero_()
    monkeypatch.setattr(
        IExecutionContext,
        "_read",
        lambda self, name, address: read(self, name, address) * (name != "previous_detail"),
    )
    with pytest.raises(DeviceError, match="its state"):
        restore(saved_onnx(deaf, tmp_path / "deaf.onnx", fp16=True), panning(1, 24, 24))


@pytest.mark.parametrize("fault", ["wrong_graph", "capture"])
def test_plan_that_fails_only_with_graphs_runs_without(model, builds, fake_gpu, fault):
    fake_gpu.trt.faults[fault] = True
    for _ in range(2):  # the cache remembers it
        before = fake_gpu.calls["cuStreamBeginCapture"]
        with pytest.warns(UserWarning, match="runs without CUDA graphs"):
            restored = restore(model, panning(7, 8, 8))
        np.testing.assert_array_equal(restored, restore(model, panning(7, 8, 8), "cpu"))
    assert fake_gpu.calls["cuStreamBeginCapture"] == before and len(builds) == 1


@pytest.mark.parametrize("corner_is_wrong", [False, True])
def test_a_small_frame_stands_for_every_pixel_of_a_large_one(
    builds, model, monkeypatch, corner_is_wrong
):
    from support.fake_tensorrt import IExecutionContext

    write = IExecutionContext._write

    def spoil(self, name, address, result):
        result[..., -8:] *= not (corner_is_wrong and name == "restored")
        write(self, name, address, result)

    monkeypatch.setattr(IExecutionContext, "_write", spoil)
    with closing(cpu_backend(model)) as cpu:
        assert cpu_comparison._stand_in_size(cpu, (8, 700))[1] < 700 - 2 * 96
    if corner_is_wrong:
        with pytest.raises(DeviceError, match="fails its test"):
            restore(model, [np.zeros((8, 700, 3), np.uint8)])
    else:
        restore(model, [np.zeros((8, 700, 3), np.uint8)])


def test_bad_file_is_refused_before_any_build(builds, model, spoil):
    with pytest.raises(ModelError):
        Engine(spoil(model), device="tensorrt")


def test_the_librarys_auto_builds_nothing(model, builds):
    restore(model, panning(1, 8, 8), "auto")
    assert not builds


@pytest.fixture
def backend_for(command):
    def run(*arguments):
        outcome = command("bench", "--size", "132x8", "--frames", 1, "--json", *arguments)
        return json.loads(outcome.out)["backend"].split(",")[0].split("-")[0], outcome.err

    return run


def test_run_takes_the_gpu_with_no_export(command, builds, model, tmp_path):
    video = make_video(tmp_path / "v.mp4")
    assert "TensorRT-RTX" in command("run", model, video).err and builds == [(48, 64)]


@pytest.mark.parametrize("options", [("--device", "cpu"), ("--no-native",)])
def test_commands_can_keep_off_the_gpu(backend_for, builds, model, options):
    assert backend_for(model, *options)[0] == "ONNX Runtime" and not builds


@pytest.mark.parametrize("problem", ["this plan takes 8x8 to 128x96", "another TensorRT version"])
def test_unfit_plan_is_replaced_from_the_file_beside_it(backend_for, builds, model, plan, problem):
    if "version" in problem:
        plan.write_bytes(b"from elsewhere")
    before = plan.read_bytes()
    backend, told = backend_for(plan)
    assert backend == "TensorRT" and problem in told and builds == [(8, 132)]
    assert plan.read_bytes() == before


def test_named_device_never_falls_back(command, builds, model, plan, fake_gpu):
    options = ("--size", "132x8", "--device", "tensorrt")
    command("bench", plan, *options, ok=False).assert_refused("this plan takes")
    fake_gpu.capacity = 1000
    command("bench", model, *options, ok=False).assert_refused("out of memory")


def test_auto_says_why_it_falls_back(backend_for, builds, model, fake_gpu):
    fake_gpu.capacity = 1000
    backend, told = backend_for(model)
    assert backend == "ONNX Runtime" and "not on TensorRT. The GPU is out of memory" in told
    assert fake_gpu.leaks() == 0


def test_cache_is_private(own_cache):
    own_cache.mkdir(mode=0o755, parents=True)  # as the first release made it
    CacheFile("plan", 1).write(b"one")
    assert own_cache.stat().st_mode & 0o777 == 0o700 and CacheFile("plan", 1).read() == b"one"


@pytest.mark.parametrize("fault", ["writable", "owner", "a file"])
def test_cache_that_is_not_ours_alone_is_not_used(own_cache, monkeypatch, fault):
    CacheFile("plan", 1).write(b"one")
    if fault == "writable":
        own_cache.chmod(0o777)
    elif fault == "owner":
        monkeypatch.setattr(cache.os, "geteuid", lambda: -1)
    else:
        monkeypatch.setenv("XDG_CACHE_HOME", str(next(own_cache.iterdir())))
    with pytest.warns(UserWarning, match="XDG_CACHE_HOME"):
        entry = CacheFile("plan", 1)
    with entry.locked():
        entry.write(b"two")
    assert entry.read() is None


def test_cache_drops_the_least_recently_used(own_cache, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    entries = [CacheFile("plan", number) for number in range(4)]
    for age, entry in enumerate(entries[:3]):
        entry.write(bytes(1000))
        cache.os.utime(own_cache / entry._name, (age, age))
    entries[0].read()
    entries[3].write(bytes(1000))
    assert [entry.read() is not None for entry in entries] == [True, False, True, True]
