"""The layers that are joined as a file is loaded for the CPU."""

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper

from mtu_export._graph import export_step, shape_at
from mtu_runtime import Session
from mtu_runtime._onnx.backend import open_session
from mtu_runtime._onnx.model import OnnxModel
from support.models import DATA, as_type, in_pytorch, panning, psnr, random_model, saved_onnx

VARIANTS = [(1, 5, 0), (4, 9, 0), (3, 5, 0, True)]
# Each of these would store a full-size map that only the next layer reads.
UNFUSED = {"Structure", "Context", "CorrelationArgmaxWarp", "SharedWarp", "Merge", "Motion"}
UNFUSED |= {"Restore", "RestoreAndKeep"}
UNFUSED |= {"UpAdd"}  # which would store its result beside a skip that nothing reads again


def loaded_operators(path, native=True):
    graph = onnx.load_from_string(OnnxModel(path, native=native).content()).graph
    return {node.op_type for node in graph.node}


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_variant_is_fused(variant, tmp_path):
    path = saved_onnx(random_model(*variant), tmp_path / "m.onnx")
    assert not loaded_operators(path) & UNFUSED


def test_a_released_file_is_fused_only_for_our_operators():
    path = DATA / "format-1.onnx"
    assert not loaded_operators(path) & UNFUSED
    assert loaded_operators(path, native=False) == {n.op_type for n in onnx.load(path).graph.node}


@pytest.mark.parametrize("fp16", [False, True])
@pytest.mark.parametrize("variant", VARIANTS)
def test_patches_meet_without_seams_on_any_thread_count(variant, fp16, tmp_path):
    model = random_model(*variant)
    frames = as_type(panning(3, 76, 284), np.float32)  # several patches each way, for every layer
    path = saved_onnx(model, tmp_path / "m.onnx", fp16=fp16)
    one, three = (
        list(Session(path, scene_cuts=False, threads=count).process(frames)) for count in (1, 3)
    )
    np.testing.assert_array_equal(one, three)
    wanted = in_pytorch(model, frames)
    if fp16:
        # Rounding may choose another of two nearly equal matches, but not on a first frame.
        np.testing.assert_allclose(one[0], wanted[0], atol=5e-3, rtol=0)
        assert psnr(one, wanted, peak=1) > 50
    else:
        np.testing.assert_allclose(one, wanted, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("value", "maker"), [("base_conv.0.result", "Structure"), ("warped_0", "CorrelationArgmaxWarp")]
)
def test_a_map_that_the_file_also_hands_out_is_still_made(value, maker, tmp_path):
    model = export_step(random_model(2, 8, 0), fp16=False)
    model.graph.output.append(helper.make_tensor_value_info(value, TensorProto.FLOAT, None))
    onnx.save(model, tmp_path / "m.onnx")
    assert loaded_operators(tmp_path / "m.onnx") & UNFUSED == {maker}


@pytest.mark.parametrize("reader", ["caller", "later layer"])
def test_a_skip_that_is_read_again_is_not_overwritten(reader, tmp_path):
    model = export_step(random_model(2, 8, 0), fp16=False)
    skip = [node for node in model.graph.node if node.op_type == "UpAdd"][1].input[1]
    if reader == "caller":
        model.graph.output.append(helper.make_tensor_value_info(skip, TensorProto.FLOAT, None))
    else:
        [node for node in model.graph.node if node.op_type == "Merge"][1].input[0] = skip
    onnx.save(model, tmp_path / "m.onnx")
    assert loaded_operators(tmp_path / "m.onnx") & UNFUSED == {"UpAdd"}


def test_onnx_runtime_gives_an_up_add_the_memory_of_its_skip(small_onnx):
    model = onnx.load_from_string(OnnxModel(small_onnx, native=True).content())
    up = next(node for node in model.graph.node if node.op_type == "UpAddInPlace")
    model.graph.node.append(helper.make_node("Sub", [up.output[0], up.input[1]], ["added"]))
    model.graph.output.append(helper.make_tensor_value_info("added", TensorProto.FLOAT, None))
    inputs = {v.name: np.ones(shape_at(v, (16, 16)), np.float32) for v in model.graph.input}

    def added():
        session = open_session(model.SerializeToString(), native=True)
        return session.run(["added"], inputs | {"first": np.ones(1, np.int32)})[0]

    assert not added().any()
    up.op_type = "UpAdd"
    assert added().any()


def test_a_shared_warp_with_another_flag_is_left_alone(tmp_path):
    model = export_step(random_model(3, 8, 0), fp16=False)
    model.graph.initializer.append(onnx.numpy_helper.from_array(np.ones(1, np.int32), "always"))
    next(node for node in model.graph.node if node.op_type == "SharedWarp").input[3] = "always"
    onnx.save(model, tmp_path / "m.onnx")
    assert "SharedWarp" in loaded_operators(tmp_path / "m.onnx")
