import functools
import os
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import example, given
from hypothesis import strategies as st
from onnx import helper

from mtu_export._graph import Graph
from mtu_export._operator_check import operator_model
from mtu_runtime import Engine, Session
from mtu_runtime._native.library import instruction_set
from mtu_runtime._onnx.backend import open_session
from support.matching_cases import assert_right, cases, first_of_equals, make_case
from support.models import as_type, in_pytorch, panning, random_model, saved_onnx
from support.tools import ROOT, compile_cpp, need_folder


def run_matching(case, native):
    channels = (case["features"].shape[1], case["detail"].shape[1])
    model = operator_model(*channels, fp16=case["detail"].dtype == np.float16)
    return open_session(model.SerializeToString(), native=native).run(None, case)


@given(cases(longest=60))
@example(make_case(97, 83, 52, 26, "shifted", True, False))
@example(make_case(3, 1024, 8, 2, "shifted", True, False))  # 4096 pixels wide
def test_native_matching_agrees_with_pytorch(case):
    assert_right(case, *run_matching(case, native=True))


@given(cases(longest=24))
@example(make_case(3, 1024, 8, 2, "shifted", True, False))
def test_portable_matching_agrees_with_pytorch(case):
    assert_right(case, *run_matching(case, native=False))


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize("kind", ["flat", "zero"])
def test_matching_takes_the_first_of_equal_scores(kind, native):
    displacement = run_matching(make_case(55, 45, 5, 1, kind, False, False), native)[1]
    np.testing.assert_array_equal(displacement, first_of_equals(55, 45, kind))


def test_the_widest_instructions_are_chosen(small_onnx):
    flags = Path("/proc/cpuinfo").read_text().split()
    if "asimd" in flags:
        widest = "NEON"
    elif "avx2" not in flags or "MTU_NO_AVX2" in os.environ:
        widest = "portable"
    else:
        widest = "AVX2" if "avx512bw" not in flags or "MTU_NO_AVX512" in os.environ else "AVX-512"
    assert f"({widest})" in Engine(small_onnx, device="cpu").info.description


def packed(tensor):
    """See Note [Two layouts]."""
    return F.pad(tensor[0].permute(1, 2, 0), (0, max(8 - tensor.shape[1], 0))).contiguous().numpy()


def run_layer(function, inputs, weight, bias, outputs=1, fp16=False):
    graph = Graph({"w.weight": weight.numpy(), "w.bias": bias.numpy()}, fp16=fp16)
    feeds = {f"in_{index}": np.asarray(value) for index, value in enumerate(inputs)}
    names = [f"out_{index}" for index in range(outputs)]
    graph.layer(function, "w", *feeds, outputs=names)
    model = graph.finish(
        [
            helper.make_tensor_value_info(n, helper.np_dtype_to_tensor_dtype(v.dtype), None)
            for n, v in feeds.items()
        ],
        [helper.make_tensor_value_info(name, graph.element_type, None) for name in names],
    )
    del model.functions[:]  # so that only the native operator can run it
    return open_session(model.SerializeToString(), native=True).run(None, feeds)


def layer_case(function, height, width, inputs, outputs):
    """The operator's inputs, its weights, and what PyTorch makes of them."""

    def image(channels, scale=1):
        return torch.randn(1, channels, scale * height, scale * width)

    def weights(*shape):
        return torch.randn(shape) / (shape[1] * shape[2] * shape[3]) ** 0.5

    a, b, bias = image(inputs), image(inputs), torch.randn(outputs)
    match function:
        case "Structure":
            frame, weight = image(3), weights(outputs, 3, 3, 3)
            return [frame], weight, bias, [packed(F.conv2d(frame, weight, bias, 1, 1).relu())]
        case "Context":
            frames, weight, first = (
                [image(3) for _ in range(6)],
                weights(outputs, 15, 3, 3),
                inputs % 2,
            )
            read = torch.cat([*frames[:2], frames[2 if first else 5], *frames[3:5]], 1)
            return (
                [*frames, np.int32([first])],
                weight,
                bias,
                [packed(F.conv2d(read, weight, bias, 1, 1).relu())],
            )
        case "Merge":
            weight = weights(outputs, 2 * inputs, 5, 5)
            result = F.conv2d(torch.cat([a, b], 1), weight, bias, 1, 2).relu()
            return [packed(a), packed(b)], weight, bias, [packed(result)]
        case "Down" | "Refine":
            weight, stride = weights(outputs, inputs, 3, 3), 1 + (function == "Down")
            return [packed(a)], weight, bias, [packed(F.conv2d(a, weight, bias, stride, 1).relu())]
        case "RefineAdd":
            weight, skip = weights(outputs, inputs, 3, 3), image(outputs)
            result = F.conv2d(a, weight, bias, 1, 1).relu() + skip
            return [packed(a), packed(skip)], weight, bias, [packed(result)]
        case "UpAdd":
            weight, skip = weights(outputs, inputs, 4, 4).transpose(0, 1), image(outputs, 2)
            result = F.conv_transpose2d(a, weight, bias, 2, 1).relu() + skip
            return [packed(a), packed(skip)], weight, bias, [packed(result)]
        case "Motion":
            a, b, weight = image(inputs, 4), image(inputs, 4), weights(outputs, inputs, 5, 5)
            return (
                [packed(a), packed(b)],
                weight,
                bias,
                [F.conv2d(a + b, weight, bias, 4, 1).relu()],
            )
    frame, weight, bias = image(3), weights(3, inputs, 3, 3), torch.randn(3)
    return (
        [packed(a), frame],
        weight,
        bias,
        [(frame + F.conv2d(a, weight, bias, 1, 1)).clamp(0, 1), a],
    )


LAYERS = (
    "Structure",
    "Context",
    "Merge",
    "Down",
    "Refine",
    "RefineAdd",
    "UpAdd",
    "Motion",
    "RestoreAndKeep",
)


@pytest.mark.parametrize("function", LAYERS)
@given(
    st.integers(1, 27),
    st.integers(1, 27) | st.integers(94, 99),
    st.integers(1, 56),
    st.integers(1, 56),
)
@example(43, 345, 26, 26)
@example(7, 7, 96, 96)
def test_each_layer_agrees_with_pytorch(function, height, width, inputs, outputs):
    torch.manual_seed(0)
    given, weight, bias, expected = layer_case(function, height, width, inputs, outputs)
    for got, wanted in zip(
        run_layer(function, given, weight, bias, len(expected)), expected, strict=True
    ):
        np.testing.assert_allclose(got, wanted, atol=2e-4, rtol=0)


def multiplies_words():
    """See Note [Words]."""
    flags = Path("/proc/cpuinfo").read_text().split()
    needed = {"AVX-512": "avx512_vnni", "AVX2": "avx_vnni"}.get(instruction_set())
    return needed in flags and "MTU_NO_INT16" not in os.environ


def test_the_description_tells_of_words(small_onnx):
    assert ("16-bit products" in Engine(device="cpu").info.description) == multiplies_words()
    assert "16-bit" not in Engine(small_onnx, device="cpu").info.description


def run_in_fp16(function, given, weight, bias):
    (got,) = run_layer(function, [x.astype(np.float16) for x in given], weight, bias, fp16=True)
    assert got.dtype == np.float16
    return got


FP16_LAYERS = ["Merge", "Down", "RefineAdd", "UpAdd"]
in_words = pytest.mark.skipif(not multiplies_words(), reason="needs a CPU with VNNI")


@pytest.mark.skipif(multiplies_words(), reason="test_cpu_kernels.py runs it with MTU_NO_INT16")
@pytest.mark.parametrize(
    ("function", "channels"), [*((name, 26) for name in FP16_LAYERS), ("RefineAdd", 52)]
)
def test_an_fp16_files_maps_stay_fp16(function, channels):
    torch.manual_seed(0)
    given, weight, bias, (wanted,) = layer_case(function, 21, 50, channels, channels)
    got = run_in_fp16(function, given, weight, bias)
    np.testing.assert_allclose(got, wanted, atol=6e-3, rtol=0)  # FP16's step is 4e-3 from 4 to 8


@in_words
@pytest.mark.parametrize("function", FP16_LAYERS)
def test_words_round_as_their_tiles_predict(function):
    """A product of n channels errs by √n / 100,000, and a tile magnifies that 25 or 95 times."""
    torch.manual_seed(0)
    given, weight, bias, (wanted,) = layer_case(function, 21, 50, 26, 26)
    error = np.std(run_in_fp16(function, given, weight, bias) - wanted)
    assert error < (7e-3 if function == "Merge" else 2.5e-3)
    if function == "Merge":
        assert error > 2e-3  # which floats would not reach, so words were used


@in_words
def test_words_keep_channels_of_any_scale():
    torch.manual_seed(0)
    (pixels,), weight, bias, (wanted,) = layer_case("Refine", 21, 50, 26, 26)
    of_inputs, of_outputs = 2.0 ** torch.randint(-4, 5, (2, 26))
    weight = weight * of_outputs.view(-1, 1, 1, 1) / of_inputs.view(-1, 1, 1)
    got = run_in_fp16("Refine", [pixels * of_inputs.numpy()], weight, bias * of_outputs)
    assert np.std(got / of_outputs.numpy() - wanted) < 2.5e-3


def test_wrong_shapes_are_refused_rather_than_read():
    given, weight, bias, _ = layer_case("RefineAdd", 9, 9, 8, 8)
    with pytest.raises(Exception, match="wrong shape"):
        run_layer("RefineAdd", [given[0], given[1][:4]], weight, bias)


@pytest.mark.parametrize("variant", [(2, 26, 8), (3, 48, 1), (3, 9, 0, True)])
def test_whole_variants_agree_with_pytorch_on_any_thread_count(variant, tmp_path):
    model, frames = random_model(*variant), as_type(panning(4, 52, 108), np.float32)
    session = functools.partial(Session, saved_onnx(model, tmp_path / "m.onnx"), scene_cuts=False)
    one, three = (list(session(threads=count).process(frames)) for count in (1, 3))
    np.testing.assert_allclose(one, in_pytorch(model, frames), atol=1e-3, rtol=0)
    np.testing.assert_array_equal(one, three)


def test_thread_count_is_obeyed(small_onnx):
    def started(threads):
        before = set(os.listdir("/proc/self/task"))
        with Session(small_onnx, threads=threads) as session:
            list(session.process(panning(3)))
            return len(set(os.listdir("/proc/self/task")) - before)

    assert (started(1), started(4)) == (0, 3)


def test_our_declarations_match_the_real_header():
    headers = need_folder("MTU_TEST_ONNXRUNTIME_HEADERS")
    source = ROOT / "tests" / "cpp" / "check_ort_api.cpp"
    assert compile_cpp(
        "check_ort_api.o", "-c", "-Wno-ignored-attributes", "-isystem", headers, source
    ).exists()
