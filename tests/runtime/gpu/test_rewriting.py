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
from mtu_runtime._tensorrt.plan import TO_FIRST, TO_LAST
from mtu_runtime._tensorrt.plugin import CHANNELS_LAST, KINDS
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


def channels_last_body(function):
    """A function that does what the channels-last plugin does, so that the CPU can run it."""
    make_node, images = onnx.helper.make_node, function.input[: KINDS[function.name].images]
    inputs = [f"{name}.planar" if name in images else name for name in function.input]
    result, *others = function.output
    nodes = [
        *(make_node("Transpose", [name], [f"{name}.planar"], perm=TO_FIRST) for name in images),
        make_node(function.name, inputs, [f"{result}.planar", *others], domain=function.domain),
        make_node("Transpose", [f"{result}.planar"], [result], perm=TO_LAST),
    ]
    return onnx.helper.make_function(
        function.domain,
        function.name + CHANNELS_LAST,
        function.input,
        function.output,
        nodes,
        [*function.opset_import, onnx.helper.make_opsetid(function.domain, 1)],
        function.attribute,
    )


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
    turned.functions.extend([channels_last_body(function) for function in turned.functions])
    assert_same(model, turned, 4e-3)


@pytest.mark.parametrize("variant", VARIANTS)
def test_graph_with_no_plugin_is_standard_and_changes_no_result(variant):
    model = export_step(random_model(*variant), fp16=False)
    plain = rewritten(model.SerializeToString(), use_plugin=False)
    assert {node.domain for node in plain.graph.node} == {""}
    assert_same(model, plain, 1e-5)


def test_parser_is_given_no_body_that_it_could_prefer_to_the_plugin(small_onnx):
    model = rewritten(small_onnx.read_bytes())
    assert not model.functions and KINDS.keys() & {node.op_type for node in model.graph.node}


def test_released_and_shape_inferred_files_are_padded_too():
    model = onnx.load(DATA / "format-1.onnx")
    assert_same(model, pad_channels(onnx.shape_inference.infer_shapes(model)), 4e-3)


def test_foreign_graph_is_refused(small_onnx):
    model = onnx.load(small_onnx)
    del model.graph.initializer[0]
    with pytest.raises(ModelError, match="not MTU's"):
        rewritten(model.SerializeToString())
