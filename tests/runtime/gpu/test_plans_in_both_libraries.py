"""One table of cases, through the Python and the C library's TensorRT sessions, on the stand-ins.

The cases run in Python here. The last test runs this file again in a child process, under
sanitizers, where MTU_TEST_C_FLAVOUR makes the same cases use the C library.
"""

import ctypes
import gc
import inspect
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from ctypes import byref, c_char_p, c_int, c_size_t, c_void_p
from types import SimpleNamespace

import numpy as np
import onnx
import pytest

from mtu_runtime import Engine, FrameError, ModelError, MtuError
from mtu_runtime._cuda.driver import Resources
from mtu_runtime._tensorrt.plan import Tensor
from mtu_runtime._tensorrt.plugin import creators
from mtu_runtime.internal.plans import SizeRange
from runtime import test_both_libraries, test_layouts
from support import libraries
from support.fake_bridge import Bridge, build_library
from support.gpu_fixtures import build_host_kernels
from support.libraries import pushed, restored
from support.matching_cases import assert_right, make_case
from support.models import as_type, panning, saved_onnx, two_shots
from support.pictures import flat, in_layout, yuv_clip
from support.tools import ROOT, SANITIZE, execute

C_FLAVOUR = os.environ.get("MTU_TEST_C_FLAVOUR")
SIZES = SizeRange((4, 4), (36, 48), (96, 128))


def needs_only_an_engine(test):
    marks = [mark for mark in getattr(test, "pytestmark", []) if mark.name == "parametrize"]
    varied = " ".join(str(mark.args[0]) for mark in marks)
    fixtures = {name for name in inspect.signature(test).parameters if name not in varied}
    return fixtures in ({"engine"}, {"engine", "small_model"})


# Every case that both libraries must pass with an ONNX file, they must pass with a plan.
SHARED_CASES = {
    name: test
    for name, test in (vars(test_both_libraries) | vars(test_layouts)).items()
    if name.startswith("test_") and needs_only_an_engine(test)
}
assert "test_shots_come_out_as_if_run_apart" in SHARED_CASES
if C_FLAVOUR != "rtx":  # they meet none of the code that differs for RTX
    globals().update(SHARED_CASES)


class CPlanEngine(libraries.CEngine):
    def __init__(self, model, *, gpu=0, allow_host_code=True):
        self.handle = c_void_p()
        chosen = libraries.options(c_char_p(), *map(c_int, (0, gpu, 0, not allow_host_code)))
        libraries.open_engine(model, chosen, self.handle)


@pytest.fixture
def load(fake_gpu):
    """Opens a plan. Whatever it leaves on the GPU at the test's end is a failure."""
    fake_gpu.trt.rtx = C_FLAVOUR != "10"
    bridge = Bridge(libraries.c_library(), fake_gpu) if C_FLAVOUR else None
    engines = []

    def open_engine(path, **options):
        engines.append((CPlanEngine if C_FLAVOUR else Engine)(path, **options))
        return engines[-1]

    yield open_engine
    for engine in engines:
        engine.close()
    gc.collect()
    if bridge:
        for broken_rule in bridge.broken_rules:
            raise broken_rule
        assert not bridge.objects, "TensorRT objects were not destroyed"
    assert fake_gpu.leaks() == 0 and not getattr(fake_gpu.local, "contexts", [])


@pytest.fixture
def saved(fake_gpu, small_model, tmp_path):
    """Saves a plan, beside the ONNX file that it is built from."""
    from support.fake_tensorrt import fake_plan

    def save(fp16=True, sizes=SIZES, **options):
        model = saved_onnx(small_model, tmp_path / "m.onnx", fp16=fp16)
        (tmp_path / "m.plan").write_bytes(fake_plan(model.read_bytes(), sizes, **options))
        return tmp_path / "m.plan"

    return save


@pytest.fixture
def engine(load, saved):
    return load(saved(fp16=False))


def on_cpu(plan, frames, **options):
    with Engine(plan.with_suffix(".onnx"), device="cpu") as engine:
        return restored(engine, frames, **options)


@pytest.mark.parametrize("kind", ["fp16", "fp32", "no plugin", "unpadded, as released"])
def test_every_kind_of_plan_gives_the_cpu_results_across_a_cut(
    load, saved, fake_gpu, monkeypatch, kind
):
    if kind == "unpadded, as released":
        monkeypatch.setattr("support.fake_tensorrt.rewritten", onnx.load_from_string)
    plan = saved(fp16=kind != "fp32", use_plugin=kind != "no plugin")
    first, second = two_shots(50, 67)
    frames = first + second + second[::-1]
    np.testing.assert_array_equal(restored(load(plan), frames), on_cpu(plan, frames))
    assert fake_gpu.calls["cuGraphLaunch"] == 3 + 12 and fake_gpu.calls["cuGraphInstantiate"] == 6


def test_standard_tensorrt_takes_its_state_as_hwc8(load, saved, fake_gpu):
    fake_gpu.trt.rtx = C_FLAVOUR == "rtx"
    plan = saved()
    np.testing.assert_array_equal(restored(load(plan), panning(7)), on_cpu(plan, panning(7)))
    assert fake_gpu.calls["cuGraphLaunch"] == 3


def test_each_frame_allocates_nothing_and_is_awaited_asleep(load, saved, fake_gpu):
    session = load(saved()).session()
    pushed(session, panning(12))
    calls, spins = fake_gpu.calls.copy(), fake_gpu.spinning_waits
    pushed(session, panning(12))
    made = [name for name in fake_gpu.calls - calls if "Alloc" in name or "Create" in name]
    assert not made and fake_gpu.spinning_waits == spins


@pytest.mark.parametrize("cause", ["capture fails", "plan forbids them"])
def test_steps_run_plainly_where_graphs_cannot(load, saved, fake_gpu, cause):
    fake_gpu.trt.faults["capture"] = cause == "capture fails"
    plan = saved(graphs=cause != "plan forbids them")
    np.testing.assert_array_equal(restored(load(plan), panning(9)), on_cpu(plan, panning(9)))
    assert fake_gpu.calls["cuStreamBeginCapture"] == (cause == "capture fails")
    assert not fake_gpu.calls["cuGraphLaunch"]


def test_sessions_on_several_threads_do_not_meet(load, saved):
    plan = saved()
    engine, clips = load(plan), [panning(count, 20 + count) for count in (1, 2, 7, 10)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda clip: restored(engine, clip), clips))
    for clip, result in zip(clips, results, strict=True):
        np.testing.assert_array_equal(result, on_cpu(plan, clip))


@pytest.mark.skipif(C_FLAVOUR == "10", reason="only TensorRT-RTX compiles as it runs")
def test_new_size_does_not_make_running_videos_wait(load, saved, fake_gpu):
    engine = load(saved())
    running = engine.session()
    running.push(panning(1)[0])
    assert len(restored(engine, panning(6, 20, 24))) == 6
    running.close()
    assert fake_gpu.trt.compilations == [(36, 48)] and not fake_gpu.calls["cuGraphLaunch"]
    for _ in range(2):
        restored(engine, panning(6, 20, 24))
    assert fake_gpu.trt.compilations[1:] == [(20, 24)] and fake_gpu.calls["cuGraphLaunch"] == 4


@pytest.mark.parametrize(
    ("fault", "error", "words"),
    [
        ("version", ModelError, "another TensorRT version or GPU"),
        ("gpu", ModelError, "another TensorRT version or GPU"),
        ("damage", ModelError, "is damaged"),
        ("plugin", ModelError, "needs a plugin"),
        ("memory", MtuError, "GPU is out of memory"),
        ("host memory", MtuError, "host is out of memory"),
    ],
)
@pytest.mark.parametrize("allow_host_code", [True, False])
def test_refusal_names_its_true_cause(load, saved, fake_gpu, fault, error, words, allow_host_code):
    fake_gpu.trt.faults["load"] = fault
    with pytest.raises(error, match=words):
        load(saved(), allow_host_code=allow_host_code)


def test_gpu_that_is_absent_or_taken_is_named(load, saved, fake_gpu):
    with pytest.raises(MtuError, match="no GPU 1"):
        load(saved(), gpu=1)
    fake_gpu.exclusive = fake_gpu.held_by_another_process = True
    with pytest.raises(MtuError, match="exclusive-process mode"):
        load(saved())


def test_frame_outside_the_plans_range_names_the_remedy(load, saved):
    with pytest.raises(FrameError, match=r"200x36, scaled to 150x27.*4x4 to 128x96.*--size 150x27"):
        restored(load(saved()), panning(1, 36, 200), scale=0.75)
    with pytest.raises(FrameError, match=r"is 48x36, and this plan takes 8x8\. "):
        restored(load(saved(sizes=SizeRange.only((8, 8)))), panning(1))


@pytest.mark.parametrize("fault", ["memory", "enqueue"])
def test_failure_frees_the_session_and_it_recovers(load, saved, fake_gpu, fault):
    plan = saved()
    session = load(plan).session()
    fake_gpu.capacity = 100_000 if fault == "memory" else 2**30
    fake_gpu.trt.faults[fault] = True
    with pytest.raises(MtuError, match="out of memory" if fault == "memory" else "TensorRT failed"):
        pushed(session, panning(3))
    assert fake_gpu.leaks() == 1  # the engine's hold on the context
    fake_gpu.capacity, fake_gpu.trt.faults[fault] = 2**30, False
    np.testing.assert_array_equal(pushed(session, panning(3)), on_cpu(plan, panning(3)))


def device_frames_in_c(session, buffers, output):
    def placed(array):
        height, width, _ = array.shape
        numbers = map(c_int, (width, height, array.dtype.itemsize))
        members = (c_void_p(array.address), *numbers, c_size_t(), c_int(1), c_void_p(array.stream))
        return byref(libraries.struct(*members))

    ready = c_int()
    for buffer in buffers:
        arguments = (session.handle, placed(buffer), placed(output), byref(ready))
        libraries.call("mtu_session_push", *arguments)
        yield from [output] * ready.value
    while (
        libraries.call("mtu_session_flush", session.handle, placed(output), byref(ready)) or ready
    ):
        yield output


@pytest.mark.parametrize("own_stream", [True, False])
@pytest.mark.parametrize(("dtype", "scale"), [(np.uint8, 1), (np.float32, 0.5)])
def test_frames_on_the_gpu_stay_there_in_the_callers_order(
    load, saved, fake_gpu, own_stream, dtype, scale
):
    from support.fake_cuda import DeviceArray, read_later

    plan, results = saved(), []
    frames = as_type([frame for shot in two_shots(50, 67) for frame in shot], dtype)
    session = load(plan).session(scale=scale)
    stream = int(fake_gpu.cuStreamCreate(1)) if own_stream else None
    given, output = (DeviceArray(fake_gpu, frames[0].shape, dtype, stream) for _ in range(2))
    buffers = (given.write_later(frame) or given for frame in frames)
    spins = None
    outputs = (
        device_frames_in_c(session, buffers, output) if C_FLAVOUR else session.process(buffers)
    )
    for result in outputs:
        read_later(fake_gpu, result, stream, results)
        spins = fake_gpu.spinning_waits if spins is None else spins
    fake_gpu.queue(stream or 1).run()
    np.testing.assert_array_equal(results, on_cpu(plan, frames, scale=scale))
    assert fake_gpu.bytes_copied["up", True] == 0 and fake_gpu.spinning_waits == spins
    for array in (given, output):
        fake_gpu.cuMemFree(array.address)
    if own_stream:
        fake_gpu.cuStreamDestroy(stream)


@pytest.mark.parametrize(("layout", "bits"), [("nv12", 8), ("p010", 10)])
def test_decoders_surface_stays_on_the_gpu(load, saved, fake_gpu, layout, bits):
    """As NVDEC leaves it: rows have a pitch, and the chroma follows a height that is rounded up."""
    from support.fake_cuda import DeviceArray, read_later

    plan, parts = saved(fp16=False), []
    clip = [in_layout(planes, layout) for planes in yuv_clip(8, 21, 37, bits=bits)]
    engine, dtype = load(plan), clip[0][0].dtype
    session = engine.session(layout=layout)
    surface, size = DeviceArray(fake_gpu, (48, 64), dtype), dtype.itemsize
    addresses = [surface.address, surface.address + 32 * 64 * size]
    outputs = [DeviceArray(fake_gpu, plane.shape, dtype) for plane in clip[0]]

    def view(address, shape, strides):
        place = {"data": (address, False), "shape": shape, "strides": strides}
        return SimpleNamespace(__cuda_array_interface__=surface.__cuda_array_interface__ | place)

    def decoded():
        for luma, chroma in clip:
            values = np.zeros(surface.shape, dtype)
            values[:21, :37], values[32:43, :38] = luma, chroma
            surface.write_later(values)
            strides = 64 * size, 2 * size, size
            yield (
                view(addresses[0], (21, 37), strides[::2]),
                view(addresses[1], (11, 19, 2), strides),
            )

    def in_c():
        given, output = (
            libraries.planes_of(places, strides, (21, 37), size, on_gpu=True)
            for places, strides in (
                (addresses, [64 * size] * 2),
                ([o.address for o in outputs], []),
            )
        )
        ready = c_int()
        for _ in decoded():
            libraries.call("mtu_session_push_planes", session.handle, given, output, byref(ready))
            yield from [outputs] * ready.value
        for _ in range(2):
            libraries.call("mtu_session_flush_planes", session.handle, output, byref(ready))
            yield outputs

    for result in in_c() if C_FLAVOUR else session.process(decoded()):
        for plane in result:
            read_later(fake_gpu, plane, None, parts)
    fake_gpu.queue(1).run()
    assert fake_gpu.bytes_copied["up", True] == 0
    results = flat(zip(parts[::2], parts[1::2], strict=True))
    np.testing.assert_array_equal(results, flat(pushed(engine.session(layout=layout), clip)))
    # The CPU fuses multiplies and adds, so a rare sample rounds the other way.
    with Engine(plan.with_suffix(".onnx"), device="cpu") as cpu:
        apart = np.abs(flat(pushed(cpu.session(layout=layout), clip)).astype(int) - results)
    assert apart.max() <= 64 ** (size - 1) and np.mean(apart > 0) < 0.01
    for array in (surface, *outputs):
        fake_gpu.cuMemFree(array.address)


def test_skipped_frames_run_no_step(load, saved, fake_gpu):
    session = load(saved()).session(skip_still=True)
    session.push(panning(1)[0])
    fake_gpu.trt.faults["enqueue"] = True
    assert len(pushed(session, panning(1) * 4)) == session.skipped_frames == 5


@pytest.mark.skipif(not C_FLAVOUR, reason="only the C library opens a model from memory")
def test_plan_opens_from_memory(load, saved):
    plan, frames = saved(), panning(3)
    np.testing.assert_array_equal(restored(load(plan.read_bytes()), frames), on_cpu(plan, frames))


def enqueue_in_python(trt, name, inputs, addresses, stream, allocate):
    creator = next(creator for creator in creators() if creator.name == name)
    plugin = creator.create_plugin("match", creator.field_names, trt.TensorRTPhase.RUNTIME)
    size = plugin.get_workspace_size([SimpleNamespace(desc=i, max=i.dims) for i in inputs], [])
    plugin.on_shape_change(inputs, [])
    plugin.enqueue(inputs, [], addresses[:5], addresses[5:], allocate(size), stream)


def enqueue_in_c(_, name, inputs, addresses, stream, allocate):
    shapes = np.array([[*i.dims, 1, 1, 1][:4] for i in inputs], np.int64)
    assert not libraries.c_library().stand_in_enqueue_plugin(
        name.encode(),
        c_void_p(shapes.ctypes.data),
        int(inputs[0].type),
        int(inputs[0].format),
        (c_void_p * len(addresses))(*addresses),
        c_void_p(stream),
        ctypes.CFUNCTYPE(c_void_p, c_size_t)(allocate),
    )


@pytest.mark.usefixtures("load")
@pytest.mark.parametrize("layout", ["linear FP32", "HWC8", "turned"])
def test_plugin_enqueues_the_real_kernels(fake_gpu, layout):
    trt, fp16, turned = fake_gpu.trt, layout != "linear FP32", layout == "turned"
    case = make_case(9, 14, *((16, 8) if turned else (12, 6)), "shifted", fp16, False)
    values = [*case.values(), case["detail"], np.zeros((1, 2, 9, 14), np.int32)]
    tensors = [Tensor(v.shape, v.dtype, v.dtype == np.float16) for v in values]
    inputs = [
        SimpleNamespace(
            dims=trt.Dims(tensor.stored_shape if turned else tensor.shape),
            type=trt.DataType.HALF if fp16 else trt.DataType.FLOAT,
            format=trt.TensorFormat.HWC8 if layout == "HWC8" else trt.TensorFormat.LINEAR,
        )
        for tensor in tensors[:5]
    ]
    name = "CorrelationArgmaxWarpChannelsLast" if turned else "CorrelationArgmaxWarp"
    with Resources(0) as resources, resources.current():
        stream = resources.stream()
        addresses = [resources.memory(tensor.bytes) for tensor in tensors]
        for tensor, value, address in zip(tensors, values[:5], addresses, strict=False):
            tensor.upload(value, address, stream)
        enqueue = enqueue_in_c if C_FLAVOUR else enqueue_in_python
        enqueue(trt, name, inputs, addresses, stream, resources.memory)
        assert_right(case, *(tensors[i].download(addresses[i], stream) for i in (5, 6)))


@pytest.mark.slow
@pytest.mark.parametrize("flavour", ["10", "rtx"])
def test_c_library_passes_every_case_under_sanitizers(flavour, tmp_path):
    kernels = build_host_kernels("sanitized_host_kernels.so", "-O1", "-U_FORTIFY_SOURCE", *SANITIZE)
    # Python is not built with the sanitizer, whose library must then be loaded before all others.
    first = (execute("c++", f"-print-file-name={name}") for name in ("libasan.so", "libstdc++.so"))
    variables = {
        "MTU_TEST_C_FLAVOUR": flavour,
        "MTU_TEST_LIBRARY": str(build_library(flavour)),
        "MTU_TEST_HOST_KERNELS": str(kernels),
        "LD_PRELOAD": " ".join(path.decode().strip() for path in first),
        # The stand-ins count what is left on the GPU, and Python never frees all that it holds.
        "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0:quarantine_size_mb=32",
    }
    cases = (__file__, "-m", "not slow", "-q", "-s", "--tb=short", f"--basetemp={tmp_path}/cases")
    report = execute(sys.executable, "-m", "pytest", *cases, env=os.environ | variables, cwd=ROOT)
    assert b" passed" in report.splitlines()[-1]
