"""One table of cases, through the Python library and the C library."""

import numpy as np
import onnx
import pytest
from onnxruntime.tools.onnx_model_utils import make_dim_param_fixed

from mtu_runtime import Engine, FrameError, ModelError, MtuError
from support.libraries import pushed, restored
from support.models import as_type, in_pytorch, panning, saved_onnx, two_shots


@pytest.fixture
def edited(small_model, tmp_path):
    """Saves an FP16 file after a change, which may return a new model."""

    def save(change):
        model = onnx.load(saved_onnx(small_model, tmp_path / "plain.onnx", fp16=True))
        onnx.save(change(model) or model, tmp_path / "edited.onnx")
        return tmp_path / "edited.onnx"

    save.plain = lambda frames: restored(Engine(tmp_path / "plain.onnx", device="cpu"), frames)
    return save


@pytest.mark.parametrize("count", [0, 1, 2, 3, 4, 5, 9])
def test_every_frame_comes_out_in_order_two_late(engine, small_model, count):
    frames, session = as_type(panning(count), np.float32), engine.session(scene_cuts=False)
    ready = [session.push(frame) for frame in frames]
    assert [*map(len, ready)] == [0, 0, *[1] * count][:count]
    results = [frame for frames in ready for frame in frames] + session.flush()
    np.testing.assert_allclose(results, in_pytorch(small_model, frames), atol=1e-4)


@pytest.mark.parametrize("lengths", [(7, 3), (1, 3), (2, 1)])
def test_shots_come_out_as_if_run_apart(engine, lengths):
    first, second = (shot[:length] for shot, length in zip(two_shots(), lengths, strict=True))
    apart = [*restored(engine, first), *restored(engine, second)]
    np.testing.assert_array_equal(restored(engine, first + second), apart)


def test_refused_frame_and_reset_leave_no_trace(engine):
    frames, session = as_type(panning(5), np.float32), engine.session()
    session.push(frames[4])
    session.reset()
    results = session.push(frames[0])
    for spoilt, words in ((frames[1][1:], "this clip is 48x36"), (frames[1] * np.nan, "NaN")):
        with pytest.raises(FrameError, match=words):
            session.push(spoilt)
    np.testing.assert_array_equal(results + pushed(session, frames[1:]), restored(engine, frames))


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
@pytest.mark.parametrize("layout", ["bgr", "rgba", "bgra"])
@pytest.mark.parametrize("scale", [1, 0.5])
def test_results_come_in_the_inputs_layout(engine, layout, dtype, scale):
    first, second = two_shots(50, 67)
    rgb = np.array(as_type(first[:5] + second[:3], dtype))
    alpha = (np.random.default_rng(0).random((*rgb.shape[:3], 1)) * 255).astype(dtype)
    order = ["rgba".index(letter) for letter in layout]

    def arranged(frames):
        return np.concatenate([frames, alpha], -1)[..., order]

    np.testing.assert_array_equal(
        restored(engine, arranged(rgb), layout=layout, scale=scale),
        arranged(restored(engine, rgb, scale=scale)),
    )


def test_unknown_layout_is_refused(engine):
    with pytest.raises(MtuError, match=r"(?i)layout.*bgra"):
        engine.session(layout="cmyk")


def test_our_operators_are_what_runs(load, edited):
    def spoil_every_body(model):
        for function in model.functions:
            name = function.output[0]
            for node in function.node:
                for names in (node.input, node.output):
                    names[:] = ["whole" if each == name else each for each in names]
            function.node.append(onnx.helper.make_node("Neg", ["whole"], [name]))

    path, frames = edited(spoil_every_body), panning(4)
    np.testing.assert_array_equal(restored(load(path), frames), edited.plain(frames))
    assert not restored(load(path, native=False), frames).any()


@pytest.mark.parametrize("like_ours", [True, False])
def test_file_runs_after_shape_inference(load, edited, like_ours):
    def infer(model):
        inferred = onnx.shape_inference.infer_shapes(model)
        if not like_ours:  # our operators are free to pass other types than the file's
            for note in inferred.graph.value_info:
                note.type.tensor_type.elem_type = onnx.TensorProto.FLOAT
        return inferred

    path, frames = edited(infer), panning(4)
    assert onnx.load(path).graph.value_info
    np.testing.assert_array_equal(restored(load(path), frames), edited.plain(frames))


def test_fixed_size_file_takes_its_size_and_names_it_otherwise(load, edited):
    def fix(model):
        for name, side in {"height": 36, "width": 48}.items():
            make_dim_param_fixed(model.graph, name, side)
            make_dim_param_fixed(model.graph, f"quarter_{name}", side // 4)

    engine, frames = load(edited(fix)), panning(4, 35, 48)
    np.testing.assert_array_equal(restored(engine, frames), edited.plain(frames))
    with pytest.raises(FrameError, match=r"is 48x40, .* fixed at 48x36"):
        restored(engine, panning(1, 40, 48))


@pytest.mark.parametrize(
    ("metadata", "words"),
    [
        ({}, "It says: .*NoSuchOperator"),
        ({"mtu.format_version": "2"}, "format 2.*Upgrade"),
        ({"mtu.format_version": "10"}, "format 10.*Upgrade"),
        ({"mtu.format_version": ""}, "not an MTU model"),
        ({"mtu.format_version": "one"}, "not an MTU model"),
        ({"mtu.channels": "many"}, "damaged"),
    ],
)
def test_file_that_does_not_load_gets_its_true_reason(load, edited, metadata, words):
    def change(model):
        model.graph.node[0].op_type = "NoSuchOperator"
        given = {entry.key: entry.value for entry in model.metadata_props}
        onnx.helper.set_model_props(model, given | metadata)

    with pytest.raises(ModelError, match=words):
        load(edited(change))


def test_bad_file_is_refused(load, spoil, small_onnx):
    with pytest.raises(ModelError, match=r"bad\.onnx"):
        load(spoil(small_onnx))


def test_file_cut_short_anywhere_is_refused(load, small_onnx, tmp_path):
    content = small_onnx.read_bytes()
    for length in np.linspace(1, len(content) - 1, 40, dtype=int):
        (tmp_path / "cut.onnx").write_bytes(content[:length])
        with pytest.raises(ModelError):
            load(tmp_path / "cut.onnx")
