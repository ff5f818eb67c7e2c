import gc
import itertools
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor

import av
import numpy as np
import onnxruntime
import pytest
import torch

from mtu_runtime import DeviceError, Engine, FrameError, MtuError, Session
from mtu_runtime._onnx import backend as onnx_backend
from mtu_runtime._onnx.stream import OnnxStream
from support.libraries import pushed
from support.models import as_type, in_pytorch, panning, saved_onnx
from support.tools import execute


@pytest.fixture(scope="module")
def engine(small_onnx):
    with Engine(small_onnx, device="cpu") as engine:
        yield engine


def restore(engine, frames):
    return list(engine.session().process(frames))


@pytest.mark.parametrize("size", [(1, 1), (1, 9), (5, 2), (17, 31), (3, 8192)])
def test_any_size_is_padded_by_its_edge_and_cropped_back(engine, small_model, size):
    frames = np.random.default_rng(0).random((3, *size, 3), np.float32)
    padded = np.pad(frames, [(0, 0), (0, -size[0] % 4), (0, -size[1] % 4), (0, 0)], "edge")
    restored = list(engine.session(scene_cuts=False).process(frames))
    np.testing.assert_allclose(
        restored, in_pytorch(small_model, padded)[:, : size[0], : size[1]], atol=1e-4
    )


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_integer_frames_are_rounded(engine, dtype):
    restored = np.array(restore(engine, as_type(panning(4), dtype)))
    exact = np.array(restore(engine, as_type(panning(4), np.float32)), float) * np.iinfo(dtype).max
    assert restored.dtype == dtype and np.abs(restored - exact).max() < 0.51


@pytest.mark.parametrize(
    "view", [lambda f: f[::-1, ::2], lambda f: f[..., ::-1], np.asfortranarray]
)
def test_strided_views_work(engine, view):
    views = [view(frame) for frame in panning(4)]
    np.testing.assert_array_equal(
        restore(engine, views), restore(engine, [v.copy() for v in views])
    )


def test_caller_may_reuse_its_buffer(engine):
    frames = panning(6)
    buffer = np.empty_like(frames[0])
    refilled = (np.copyto(buffer, frame) or buffer for frame in frames)
    np.testing.assert_array_equal(restore(engine, refilled), restore(engine, frames))


def test_flush_reset_and_break_leave_a_fresh_session(engine):
    session, frames = engine.session(), panning(5)
    expected = restore(engine, frames)
    list(session.process(panning(4, 20, 24, photo="coffee")))
    np.testing.assert_array_equal(list(session.process(frames)), expected)
    session.push(frames[3])
    session.reset()
    np.testing.assert_array_equal(list(session.process(frames)), expected)
    for _ in session.process(frames):
        break
    np.testing.assert_array_equal(list(session.process(frames)), expected)


def test_sessions_on_threads_are_independent(engine):
    clips = [panning(8, 30 + 7 * index, top=40 * index) for index in range(4)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda clip: restore(engine, clip), clips))
    for clip, result in zip(clips, together, strict=True):
        np.testing.assert_array_equal(result, restore(engine, clip))


@pytest.mark.parametrize(
    ("spoilt", "words"),
    [
        (lambda f: f[1:], "48x35 float32, but this clip is 48x36"),
        (lambda f: f.astype(np.uint8), "uint8"),
        (lambda f: f.astype(np.float64), "float64"),
        (lambda f: f[..., 0], "float32 gray .*, but this clip"),
        (lambda f: f[..., :2], "shape"),
        (lambda f: f[:0], "from 1 to 8192"),
        (lambda f: np.broadcast_to(f[:1, :1], (9000, 9000, 3)), "from 1 to 8192"),
        (lambda f: np.where(f == f.max(), np.float32("nan"), f), "NaN"),
        (lambda f: f * 255, "outside"),
        (lambda f: None, "shape"),
        (lambda f: f[..., [0, 1, 2, 2]], "layout='rgba' or 'bgra'"),
        (lambda f: av.VideoFrame(48, 36), "uint8 yuv .*, but this clip"),
    ],
)
def test_bad_frame_is_refused_and_the_stream_goes_on(engine, spoilt, words):
    frames, session, restored = as_type(panning(6), np.float32), engine.session(), []
    for frame in frames:
        restored += session.push(frame)
        with pytest.raises(FrameError, match=words):
            session.push(spoilt(frame))
    np.testing.assert_array_equal(restored + session.flush(), restore(engine, frames))


def test_closing_the_engine_closes_its_sessions(small_onnx):
    with Engine(small_onnx) as engine:
        session = engine.session()
    for use in (session.flush, engine.session):
        with pytest.raises(MtuError, match="closed"):
            use()


@pytest.mark.parametrize("option", [{"device": "tpu"}, {"threads": 0}, {"gpu": -1}])
def test_bad_option_is_named(small_onnx, option):
    with pytest.raises(MtuError, match=next(iter(option))):
        Session(small_onnx, **option)


@pytest.mark.usefixtures("without_gpu")
@pytest.mark.parametrize("claims_cuda", [False, True])
@pytest.mark.filterwarnings("ignore:Specified provider")
def test_cuda_never_falls_back_to_the_cpu(small_onnx, monkeypatch, claims_cuda):
    monkeypatch.setattr(onnx_backend, "cuda_provider_installed", lambda: claims_cuda)
    with pytest.raises(DeviceError, match="onnxruntime-gpu"):
        Engine(small_onnx, device="cuda")


def test_runtime_needs_none_of_the_export_extra():
    script = (
        "import sys, numpy, mtu_runtime, mtu_video._command.run, mtu_runtime._tensorrt.backend\n"
        "list(mtu_runtime.Session().process(numpy.zeros((3, 8, 8, 3), 'u1')))\n"
        "print(*{'torch', 'onnx', 'cv2', 'safetensors'} & sys.modules.keys())"
    )
    assert execute(sys.executable, "-c", script).strip() == b""


def test_abandoned_iterator_does_not_disturb_a_later_clip(engine):
    session, frames = engine.session(), panning(5)
    abandoned = session.process(frames)
    next(abandoned)
    session.reset()
    restored = [out for frame in frames for out in session.push(frame)]
    abandoned.close()
    np.testing.assert_array_equal(restored + session.flush(), restore(engine, frames))


@pytest.mark.parametrize("held", [True, False])
@pytest.mark.parametrize(
    "then",
    [pushed, lambda s, frames: list(s.process(frames)), lambda s, f: s.flush() + pushed(s, f)],
)
def test_nothing_of_an_unfinished_video_enters_the_next(engine, held, then):
    session, second = engine.session(scene_cuts=False), panning(3, photo="coffee")
    unfinished = session.process(panning(9))
    next(unfinished)
    if not held:
        del unfinished
        gc.collect()
    np.testing.assert_array_equal(then(session, second), restore(engine, second))


def test_iterator_that_lost_its_session_says_so_and_harms_nothing(engine):
    session, frames = engine.session(), panning(6, photo="coffee")
    earlier, later = session.process(panning(9)), session.process(frames)
    next(earlier)
    first = next(later)
    with pytest.raises(MtuError, match="session of its own"):
        next(earlier)
    np.testing.assert_array_equal([first, *later], restore(engine, frames))


def test_frames_pushed_before_process_belong_to_its_clip(engine):
    session, frames = engine.session(), panning(6)
    results = [out for frame in frames[:3] for out in session.push(frame)]
    np.testing.assert_array_equal([*results, *session.process(frames[3:])], restore(engine, frames))


def test_reset_inside_the_loop_starts_a_clip_with_the_next_frame(engine):
    session, frames = engine.session(), panning(7)
    results = session.process(frames)
    next(results)
    session.reset()
    np.testing.assert_array_equal(list(results), restore(engine, frames[3:]))


def test_failing_source_drops_its_clip(engine):
    session, frames = engine.session(), panning(4)
    with pytest.raises(IndexError):
        list(session.process(frames[index] for index in range(5)))
    assert session.flush() == []


@pytest.mark.parametrize("scale", [1, 0.5])
def test_strided_view_with_alpha_works(engine, scale):
    views = (
        np.random.default_rng(0).integers(0, 256, (4, 4, 21, 30), np.uint8).transpose(0, 2, 3, 1)
    )
    session = engine.session(layout="bgra", scale=scale)
    np.testing.assert_array_equal(pushed(session, views), pushed(session, views.copy()))


def test_cuda_provider_gets_its_libraries_and_no_tf32(monkeypatch, capsys):
    calls = []
    monkeypatch.setattr(onnxruntime, "preload_dlls", lambda: calls.append(print("a failure")))
    monkeypatch.setattr(onnxruntime, "InferenceSession", lambda *given, **_: calls.append(given[2]))
    monkeypatch.setattr(onnx_backend, "_preload_cuda", onnx_backend._preload_cuda.__wrapped__)
    onnx_backend.open_session(b"", native=False, gpu=1)
    assert calls == [None, [("CUDAExecutionProvider", {"device_id": 1, "use_tf32": 0})]]
    assert capsys.readouterr().out == ""


def test_engine_describes_itself(small_model, tmp_path):
    with Engine(saved_onnx(small_model, tmp_path / "m.onnx", fp16=True), device="cpu") as engine:
        info = engine.info
    assert (info.stacks, info.precision, info.device, info.gpu) == (2, "fp16", "cpu", None)
    assert not info.computes_in_fp16 and "CPU" in info.description


@pytest.mark.parametrize("pushed_before", [0, 2])
def test_ctrl_c_anywhere_in_a_push_comes_out_as_itself(engine, pushed_before):
    """Python raises it as some function starts, so each start is tried in turn."""
    frames = panning(3, 8, 8)
    expected = restore(engine, frames)
    for moment in itertools.count():
        session, calls = engine.session(), itertools.count()

        def interrupt(frame, event, _, moment=moment, calls=calls):
            finalising = any(f.f_code.co_name == "close" for f, _ in traceback.walk_stack(frame))
            if not finalising and next(calls) == moment:
                raise KeyboardInterrupt

        for frame in frames[:pushed_before]:
            session.push(frame)
        sys.settrace(interrupt)
        try:
            session.push(frames[pushed_before])
        except KeyboardInterrupt:
            pass
        else:
            break
        finally:
            sys.settrace(None)
        session.reset()
        np.testing.assert_array_equal(pushed(session, frames), expected)
    assert 20 < next(calls) <= moment  # the last push was not interrupted, so none was lost


def test_the_library_and_plan_building_need_nothing_of_the_commands():
    script = (
        "import sys; sys.modules.update(typer=None, rich=None)\n"
        "import mtu_runtime.internal.plans, mtu_runtime._plan_building.builder\n"
        "print(*(name for name in sys.modules if '_commands' in name))"
    )
    assert execute(sys.executable, "-c", script).strip() == b""


def test_grey_frames_need_no_layout(engine):
    grey = [frame[..., 0] for frame in panning(3)]
    np.testing.assert_array_equal(
        restore(engine, grey), pushed(engine.session(layout="gray"), grey)
    )


@pytest.mark.parametrize(
    ("layout", "shapes", "words"),
    [
        ("i420", [(8, 8), (4, 4)], "tuple of three planes"),
        ("i420", [(8, 8), (8, 8), (8, 8)], "half its width"),
        ("yuv", [(8, 8), (4, 4), (4, 2)], r"\(4, 4\), \(4, 2\)"),
        ("yuv", [(8, 8), (3, 3), (3, 3)], "divided by 1, 2 or 4"),
        ("nv12", [(8, 8), (4, 7)], "in pairs"),
        ("nv12", [(8, 8), (4, 4), (4, 4)], "two planes"),
        ("nv12", [(8, 8)] * 8, "has 8 planes"),
        ("yuv", (12, 8), "is one array"),
        ("nv12", (13, 8), "3H/2 rows"),
        ("gray", (8, 8, 3), "layout='rgb'"),
    ],
)
def test_planes_that_do_not_fit_are_refused(engine, layout, shapes, words):
    is_split = isinstance(shapes, list)
    frame = [np.zeros(shape, "u1") for shape in shapes] if is_split else np.zeros(shapes, "u1")
    with pytest.raises(FrameError, match=words):
        engine.session(layout=layout).push(frame)


def test_planes_of_two_types_are_refused(engine):
    with pytest.raises(FrameError, match="differ in type"):
        engine.session(layout="yuv").push([np.zeros((8, 8), kind) for kind in ("u2", "u1", "u1")])


@pytest.mark.parametrize("layout", ["i420", "nv12"])
def test_one_array_of_yuv_may_have_gaps(engine, layout):
    views, session = [frame[:, :40, 1] for frame in panning(3)], engine.session(layout=layout)
    np.testing.assert_array_equal(pushed(session, views), pushed(session, np.array(views)))


def test_process_carries_any_tag(engine):
    frames, tags = panning(4), [None, "a", object(), (1, 2)]
    pairs = list(engine.session().process(zip(frames, tags, strict=True), tagged=True))
    assert [tag for _, tag in pairs] == tags
    np.testing.assert_array_equal([frame for frame, _ in pairs], restore(engine, frames))
    with pytest.raises(FrameError, match="pairs"):
        list(engine.session().process(frames, tagged=True))


def test_skipped_frames_run_no_model_and_count_as_they_come_out(engine, monkeypatch):
    monkeypatch.delattr(OnnxStream, "_run")
    session = engine.session(skip_still=True)
    assert [session.skipped_frames for _ in session.process(panning(1) * 5)] == [1, 2, 3, 4, 5]


def test_frames_come_and_go_by_dlpack(engine):
    class OnlyDlpack:
        def __init__(self, tensor):
            self.__dlpack__, self.__dlpack_device__ = tensor.__dlpack__, tensor.__dlpack_device__

    frames = panning(3)
    results = restore(engine, [OnlyDlpack(torch.from_numpy(frame)) for frame in frames])
    np.testing.assert_array_equal([*map(torch.from_dlpack, results)], restore(engine, frames))


def test_attribute_that_would_be_ignored_is_refused(engine):
    for target, name in [
        (engine.session(), "scale"),
        (engine.session(), "strenght"),
        (engine, "gpu"),
    ]:
        with pytest.raises(AttributeError, match=f"{name} cannot be set"):
            setattr(target, name, 0.5)

    class Camera(Session):
        pass

    camera = Camera(engine)
    camera.name, camera.strength = "door", 0
    assert (camera.name, camera.strength) == ("door", 0)


def test_stacks_chooses_a_shipped_model(small_onnx):
    with Session(stacks=1, device="cpu") as session:
        assert session._engine.info.stacks == 1
    for arguments in ({"stacks": 3}, {"stacks": "four"}, {"stacks": 2, "model": small_onnx}):
        with pytest.raises(MtuError, match="stacks"):
            Engine(**arguments)
