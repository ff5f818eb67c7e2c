"""The graph that TensorRT is given computes what the file does."""

import numpy as np
import onnx
import pytest

from mtu_export._graph import export_step, shape_at
from mtu_runtime import ModelError
from mtu_runtime._onnx.backend import open_session
from mtu_runtime._plan_building.builder import rewritten
from mtu_runtime._plan_building.channels_last import make_channels_last
from mtu_runtime._plan_building.padding import pad_channels
from support.models import DATA, as_type, panning, random_model

SIZE = (20, 24)


def three_steps(model):
    """Every output of each, from stock ONNX Runtime."""
    onnx.checker.check_model(model, full_check=True)
    session = open_session(model.SerializeToString(), native=False, threads=1)
    frames = [frame.transpose(2, 0, 1)[None] for frame in as_type(panning(7, *SIZE), np.float32)]
    declared = {value.name: value for value in model.graph.input}
    feeds = {
        name: np.zeros(
            shape_at(value, SIZE),
            onnx.helper.tensor_dtype_to_np_dtype(value.type.tensor_type.elem_type),
        )
        for name, value in declared.items()
    }
    steps = []
    for time in range(3):
        feeds |= {f"frame_{i}": frames[time + i] for i in range(5)} | {
            "first": np.int32([not time])
        }
        names = [value.name for value in model.graph.output]
        steps.append(dict(zip(names, session.run(names, feeds), strict=True)))
        for name, value in steps[-1].items():
            if (state := feeds.get(f"previous_{name}")) is not None:
                turned = state.shape != value.shape
                feeds[f"previous_{name}"] = value.transpose(0, 2, 3, 1) if turned else value
    return steps


def assert_same(model, changed, tolerance):
    for step, other in zip(three_steps(model), three_steps(changed), strict=True):
        for name, value in step.items():
            real, padding = np.split(other[name], [value.shape[1]], axis=1)
            limit = 0 if name == "displacement" else tolerance * np.abs(value).max()
            np.testing.assert_allclose(real, value, atol=limit, rtol=0, err_msg=name)
            assert not padding.any()


VARIANTS = [(1, 5, 0), (2, 26, 1), (4, 6, 0), (3, 8, 0, True)]


@pytest.mark.parametrize("variant", VARIANTS)
def test_padding_changes_no_result(variant):
    model = export_step(random_model(*variant), fp16=False)
    padded = pad_channels(model)
    weights = [tensor for tensor in padded.graph.initializer if len(tensor.dims) == 4]
    assert weights and all(side % 8 == 0 for tensor in weights for side in tensor.dims[:2])
    assert_same(model, padded, 1e-5)


@pytest.mark.parametrize("variant", VARIANTS)
def test_channels_last_changes_only_rounding(variant):
    model = export_step(random_model(*variant), fp16=True)
    turned = pad_channels(model)
    make_channels_last(turned)
    assert_same(model, turned, 4e-3)


def test_released_and_shape_inferred_files_are_padded_too():
    model = onnx.load(DATA / "format-1.onnx")
    assert_same(model, pad_channels(onnx.shape_inference.infer_shapes(model)), 4e-3)


def test_foreign_graph_is_refused(small_onnx):
    model = onnx.load(small_onnx)
    del model.graph.initializer[0]
    with pytest.raises(ModelError, match="not MTU's"):
        rewritten(model.SerializeToString())
