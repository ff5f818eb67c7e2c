"""The real session code on a stand-in for the GPU, held to the CPU session's results."""

import gc
import inspect
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from mtu_runtime import DeviceError, Engine, FrameError, Session
from mtu_runtime._cuda import dlpack, host_frames
from mtu_runtime._cuda.host_frames import FrameCopier
from support.libraries import pushed
from support.models import as_type, panning, saved_onnx, two_shots


@pytest.fixture
def on_cpu(small_model, tmp_path):
    engine = Engine(saved_onnx(small_model, tmp_path / "cpu.onnx", fp16=True), device="cpu")
    return lambda frames, **options: list(engine.session(**options).process(frames))


@pytest.mark.parametrize("run", [pushed, lambda session, frames: list(session.process(frames))])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
def test_results_equal_the_cpu_across_a_cut(plan, fake_gpu, on_cpu, dtype, run):
    first, second = two_shots(70, 93)
    frames = as_type(first + second + second[::-1], dtype)
    with Session(plan) as session:
        np.testing.assert_array_equal(run(session, frames), on_cpu(frames))
    assert fake_gpu.calls["cuGraphLaunch"] > fake_gpu.calls["cuGraphInstantiate"] == 6
    assert (
        fake_gpu.bytes_copied["up", True]
        == fake_gpu.bytes_copied["down", True]
        == np.array(frames).nbytes
    )
    assert fake_gpu.leaks() == 0


def test_nothing_is_allocated_for_each_frame(plan, fake_gpu):
    session, frames = Session(plan), panning(30)
    pushed(session, frames[:12])
    before = fake_gpu.calls.copy()
    pushed(session, frames)
    assert not [
        name
        for name in fake_gpu.calls - before
        if "Alloc" in name or "Create" in name or "Capture" in name
    ]


def test_result_is_reused_only_once_no_view_of_it_is_left():
    copier, frames = FrameCopier(36 * 48 * 3), panning(3)
    first = copier.copy_of(frames[0])
    address, corner = first.ctypes.data, first[:2, :2].T
    del first
    second = copier.copy_of(frames[1])
    np.testing.assert_array_equal(corner, frames[0][:2, :2].T)
    del corner
    decoy = np.empty_like(second)  # it would take the memory, had that been freed
    assert copier.copy_of(frames[2]).ctypes.data == address != decoy.ctypes.data
    assert second.flags.writeable and second.flags.c_contiguous


def test_frames_copied_on_several_threads_are_whole(plan, on_cpu, monkeypatch):
    monkeypatch.setattr(host_frames, "_BYTES_FOR_EACH_THREAD", 100)
    monkeypatch.setattr(host_frames, "usable_cores", lambda: 8)
    frames = [frame[::-1] for frame in as_type(panning(7, 35, 41), np.uint16)]
    with Session(plan) as session:
        np.testing.assert_array_equal(list(session.process(frames)), on_cpu(frames))
        assert any(thread.name.startswith("mtu-copy") for thread in threading.enumerate())


def test_later_clips_and_other_sessions_are_as_fresh_ones(plan, on_cpu):
    clips = [panning(count, 20 + count, top=20 * count) for count in (1, 2, 7, 10)]
    with Engine(plan) as engine, ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda clip: pushed(engine.session(), clip), clips))
        session = engine.session()
        for clip, result in zip(clips, together, strict=True):
            np.testing.assert_array_equal(result, on_cpu(clip))
            for _ in session.process(clip[::-1]):
                break
            np.testing.assert_array_equal(list(session.process(clip)), result)


def test_failed_capture_falls_back_to_plain_launches(plan, fake_gpu, on_cpu):
    fake_gpu.trt.faults["capture"] = True
    np.testing.assert_array_equal(pushed(Session(plan), panning(9)), on_cpu(panning(9)))
    assert (fake_gpu.calls["cuStreamBeginCapture"], fake_gpu.calls["cuGraphLaunch"]) == (1, 0)


@pytest.mark.parametrize("scene_cuts", [True, False])
@pytest.mark.parametrize("own_stream", [True, False])
def test_device_frames_stay_there_and_respect_the_callers_stream(
    plan, fake_gpu, on_cpu, own_stream, scene_cuts
):
    from support.fake_cuda import DeviceArray, read_later

    first, second = two_shots()
    frames, results = first + (second if scene_cuts else first[::-1]), []
    stream = int(fake_gpu.cuStreamCreate(1)) if own_stream else None
    buffer = DeviceArray(fake_gpu, frames[0].shape, np.uint8, stream)
    with Session(plan, scene_cuts=scene_cuts) as session:
        for restored in session.process(buffer.write_later(frame) or buffer for frame in frames):
            read_later(fake_gpu, restored, stream, results)
        fake_gpu.queue(stream or 1).run()
    np.testing.assert_array_equal(results, on_cpu(frames))
    assert fake_gpu.bytes_copied["up", True] == 0
    assert fake_gpu.bytes_copied["down", True] == scene_cuts * len(frames) * (64 * 48 * 12 + 12)
    read_later(fake_gpu, restored, stream, results)  # it outlives its session
    fake_gpu.finish()
    del restored
    gc.collect()
    assert fake_gpu.leaks() == 1 + own_stream  # the test's own


@pytest.mark.parametrize("on_device", [True, False])
@pytest.mark.parametrize(
    ("options", "dtype"),
    [
        ({"layout": "bgr"}, np.uint8),
        ({"layout": "bgra"}, np.float32),
        ({"strength": 0}, np.uint8),
        ({"strength": 1.5}, np.float32),
        ({"layout": "rgba", "scale": 0.4, "strength": 0.7}, np.uint16),
    ],
)
def test_layout_scale_and_strength_equal_the_cpus(
    plan, fake_gpu, on_cpu, options, dtype, on_device
):
    from support.fake_cuda import DeviceArray, read_later

    size = (75, 150) if "scale" in options else (30, 41)  # the first is too wide for the plan
    channels = [0, 1, 2, 1][: len(options.get("layout", "rgb"))]
    frames = [frame[..., channels] for frame in as_type(panning(9, *size), dtype)]
    with Session(plan, **options) as session:
        if on_device:
            buffer, results = DeviceArray(fake_gpu, frames[0].shape, dtype), []
            for result in session.process(buffer.write_later(frame) or buffer for frame in frames):
                read_later(fake_gpu, result, None, results)
            fake_gpu.queue(1).run()
            assert fake_gpu.bytes_copied["up", True] == 0
            assert fake_gpu.bytes_copied["down", True] == len(frames) * (64 * 48 * 12 + 12)
        else:
            results = list(session.process(frames))
    np.testing.assert_array_equal(results, on_cpu(frames, **options))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_child_is_told_why_and_calls_no_driver(plan, fake_gpu):
    engine = Engine(plan)
    session = engine.session()
    pushed(session, panning(1))
    if child := os.fork():
        assert os.waitpid(child, 0)[1] == 0
        return engine.close()
    status, before = 1, fake_gpu.calls.copy()
    try:
        for use in (engine.session, lambda: session.push(panning(1)[0])):
            with pytest.raises(DeviceError, match="after the fork"):
                use()
        session.close()
        engine.close()
        gc.collect()
        status = int(fake_gpu.calls != before)
    finally:
        os._exit(status)


def test_bad_device_frames_are_refused(plan, fake_gpu):
    from support.fake_cuda import DeviceArray

    session, frame = Session(plan), DeviceArray(fake_gpu, (8, 8, 3), np.float32)
    frame.write_later(np.full(frame.shape, np.nan, np.float32))
    with pytest.raises(FrameError, match="NaN"):
        session.push(frame)
    frame.__cuda_array_interface__["data"] = (4096, False)
    with pytest.raises(FrameError, match="not GPU memory"):
        session.push(frame)


def test_frame_outside_the_plans_range_names_the_remedy(plan):
    with pytest.raises(FrameError, match=r"8x8 to 128x96.*--size 200x36"):
        Session(plan).push(panning(1, 36, 200)[0])
    with pytest.raises(FrameError, match=r"200x36, scaled to 150x27.*--size 150x27"):
        Session(plan, scale=0.75).push(panning(1, 36, 200)[0])


@pytest.mark.parametrize("fault", ["memory", "enqueue"])
def test_failure_frees_everything_and_the_session_recovers(plan, fake_gpu, on_cpu, fault):
    with Session(plan) as session:
        fake_gpu.capacity, fake_gpu.trt.faults[fault] = (
            100_000 if fault == "memory" else 2**30,
            True,
        )
        with pytest.raises(
            DeviceError, match="out of memory" if fault == "memory" else "TensorRT failed"
        ):
            pushed(session, panning(3))
        assert fake_gpu.leaks() == 1  # the engine's hold on the context
        fake_gpu.capacity, fake_gpu.trt.faults[fault] = 2**30, False
        np.testing.assert_array_equal(pushed(session, panning(3)), on_cpu(panning(3)))


@pytest.mark.usefixtures("without_gpu")
def test_real_bindings_accept_every_call_that_the_stand_in_took(plan, fake_gpu):
    from support.fake_cuda import Device, DeviceArray, real

    with Session(plan) as session:
        pushed(session, panning(9))
        session.push(DeviceArray(fake_gpu, (8, 8, 3), np.uint8))
    assert fake_gpu.driver.examples.keys() == {
        name for name in vars(Device) if name.startswith("cu")
    }
    for name, arguments in fake_gpu.driver.examples.items():
        ours, theirs = (inspect.signature(getattr(side, name)) for side in (fake_gpu, real))
        assert list(ours.parameters) == list(theirs.parameters)
        with pytest.raises(RuntimeError):  # they convert the arguments, and then miss the driver
            getattr(real, name)(*arguments)


class OnlyDlpack:
    """An array on the stand-in GPU. PyTorch makes its capsule, from a view of that memory."""

    def __init__(self, device, values):
        from support.fake_cuda import DeviceArray

        self.array, self.streams = DeviceArray(device, values.shape, values.dtype), []
        self.array.write_later(values)
        memory = device.view(self.array.address, self.array.size).reshape(values.shape)
        self.tensor = torch.from_numpy(memory)[1:, 2:]

    def __dlpack_device__(self):
        return 2, 0

    def __dlpack__(self, *, stream):
        self.streams.append(stream)
        return self.tensor.__dlpack__()


def test_device_frames_come_and_go_by_dlpack(plan, fake_gpu, on_cpu):
    frames = panning(3)
    given, reader = (
        [OnlyDlpack(fake_gpu, frame) for frame in frames],
        int(fake_gpu.cuStreamCreate(1)),
    )
    session = Session(plan, scene_cuts=False)
    results = pushed(session, given)
    assert given[0].streams == [1] and results[0].__dlpack_device__() == (2, 0)
    with pytest.raises(BufferError):
        results[0].__dlpack__(dl_device=(1, 0))
    capsules, tensors = [result.__dlpack__(stream=reader) for result in results], []
    for capsule in capsules:  # the stand-in's memory is the host's, where PyTorch can read it
        header = dlpack._tensor_in(capsule)
        assert header.device_type == 2
        header.device_type = 1
        tensors.append(torch.from_dlpack(capsule))
    del results, capsules, capsule
    fake_gpu.queue(reader).run()
    expected = on_cpu([frame[1:, 2:] for frame in frames], scene_cuts=False)
    np.testing.assert_array_equal(torch.stack(tensors), expected)
    session.close()  # only now, since it would finish the work that the reader must wait for
    gc.collect()
    held = fake_gpu.leaks()
    del tensors
    gc.collect()
    assert held > fake_gpu.leaks() == len(given) + 1  # the test's own


def test_buffer_is_not_reused_under_a_dlpack_reader(plan, fake_gpu, on_cpu):
    from support.fake_cuda import DeviceArray, read_later

    frames, results, reader = panning(7), [], int(fake_gpu.cuStreamCreate(1))
    buffer = DeviceArray(fake_gpu, frames[0].shape, np.uint8)
    with Session(plan) as session:
        for result in session.process(buffer.write_later(frame) or buffer for frame in frames):
            result.__dlpack__(stream=reader)
            read_later(fake_gpu, result, reader, results)
        fake_gpu.queue(reader).run()
    np.testing.assert_array_equal(results, on_cpu(frames))
