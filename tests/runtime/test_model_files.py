"""Damaged, edited, portable and rewritten ONNX files, through both libraries."""

import hashlib
import warnings

import numpy as np
import onnx
import onnx.inliner
import onnxruntime
import pytest
import torch
from onnx import helper, numpy_helper

from mtu_export._portable import portable
from mtu_runtime import DeviceError, Engine, FrameError, ModelError
from mtu_runtime._onnx.model import read_onnx, running
from mtu_weights import DEFAULT_MODEL
from support.libraries import LANGUAGES, engine_class, restored
from support.models import DATA, as_type, panning, psnr, random_model, saved_onnx

FRAMES = as_type(panning(4, 20, 24), np.float32)
DIGEST = "mtu.stored_sha256"


@pytest.fixture(params=LANGUAGES)
def load(request):
    """Opens an engine, whose `notice` is what either library warned of."""

    def open_engine(path, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            engine = engine_class(request.param)(path, **options)
        if request.param == "python":
            # Written past Engine's refusal of attributes that it does not know.
            vars(engine)["notice"] = "".join(str(each.message) for each in caught)
        return engine

    return open_engine


@pytest.fixture(scope="module", params=["fp32", "fp16"])
def exported(request, small_model, tmp_path_factory):
    path = tmp_path_factory.mktemp("exported") / "model.onnx"
    return saved_onnx(small_model, path, fp16=request.param == "fp16")


@pytest.fixture
def save(tmp_path):
    def write(model, **metadata):
        """A key whose value is None is removed."""
        given = {entry.key: entry.value for entry in model.metadata_props} | metadata
        helper.set_model_props(model, {k: v for k, v in given.items() if v is not None})
        onnx.save(model, tmp_path / "changed.onnx")
        return tmp_path / "changed.onnx"

    return write


def flipped(model, index=0, byte=0):
    """The lowest bit of a value is the least that damage can change."""
    tensor = model.graph.initializer[index]
    data = bytearray(tensor.raw_data)
    data[byte] ^= 1
    tensor.raw_data = bytes(data)
    return model


def on_cpu(path):
    return restored(Engine(path, device="cpu"), FRAMES)


def test_a_flipped_bit_in_any_weight_is_refused(load, exported, save):
    assert load(exported).notice == ""
    for index in range(len(onnx.load(exported).graph.initializer)):
        with pytest.raises(ModelError, match=r"changed\.onnx' are damaged.*--restamp"):
            load(save(flipped(onnx.load(exported), index)))


@pytest.mark.parametrize("variant", [(1, 4, 0), (3, 5, 2), (3, 4, 1, True)])
def test_every_variant_is_checked_in_both_forms(variant, save, tmp_path):
    path = saved_onnx(random_model(*variant), tmp_path / "m.onnx", fp16=True)
    for model in (onnx.load(path), portable(onnx.load(path))):
        assert read_onnx(save(model)).weights_verified
        with pytest.raises(ModelError, match="damaged"):
            read_onnx(save(flipped(model)))


def test_an_edited_file_runs_once_its_digest_is_renewed_or_waived(load, exported, save):
    model, digest = flipped(onnx.load(exported)), hashlib.sha256()
    for tensor in sorted(model.graph.initializer, key=lambda tensor: tensor.name):
        digest.update(tensor.name.encode() + numpy_helper.to_array(tensor).astype("<f4").tobytes())
    for value in (digest.hexdigest(), "none"):
        engine = load(save(model, **{DIGEST: value}))
        assert engine.notice == "" and psnr(restored(engine, FRAMES), on_cpu(exported), 1) > 50


@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_weights_that_are_not_finite_are_refused_whatever_the_digest(load, exported, save, value):
    model = onnx.load(exported)
    tensor = model.graph.initializer[-1]
    values = numpy_helper.to_array(tensor).copy()
    values.flat[-1] = value
    tensor.CopyFrom(numpy_helper.from_array(values, tensor.name))
    with pytest.raises(ModelError, match=f"{tensor.name} holds values that are not finite"):
        load(save(model, **{DIGEST: "none"}))


def test_weights_stored_as_lists_have_the_same_digest(exported, save):
    model = onnx.load(exported)
    for tensor in model.graph.initializer:
        values = numpy_helper.to_array(tensor)
        tensor.CopyFrom(helper.make_tensor(tensor.name, tensor.data_type, values.shape, values))
    assert read_onnx(save(model)).weights_verified


def test_a_file_of_the_first_release_is_checked_where_it_can_be(load, save, small_model, tmp_path):
    released = DATA / "format-1.onnx"
    assert load(released).notice == ""
    with pytest.raises(ModelError, match="damaged"):
        load(save(flipped(onnx.load(released))))
    # Each of these holds other values than its checkpoint, whose digest is then of no use.
    for model, fp16 in ((small_model, True), (random_model(1, 4, 0), False)):
        path = saved_onnx(model, tmp_path / "old.onnx", fp16=fp16)
        assert "holds no digest" in load(save(onnx.load(path), **{DIGEST: None})).notice


def test_the_shipped_file_is_verified():
    assert read_onnx(DEFAULT_MODEL).weights_verified


@pytest.mark.parametrize("size", [None, (20, 24)])
def test_a_portable_file_runs_and_the_ordinary_one_is_called_faster(load, exported, save, size):
    path = save(portable(onnx.load(exported), size))
    engine, stock = load(path), load(path, native=False)
    assert engine.notice.endswith("The ordinary file from mtu-export is faster here.")
    assert stock.notice == ""
    wanted = restored(load(exported, native=False), FRAMES)
    assert psnr(restored(engine, FRAMES), wanted, 1) > 70
    if size:
        with pytest.raises(FrameError, match=r"fixed at 24x20.*without --size"):
            restored(engine, panning(1))


@pytest.mark.parametrize("level", ["ORT_ENABLE_BASIC", "ORT_ENABLE_ALL"])
def test_a_file_from_onnx_runtimes_optimiser_runs_and_is_described_truly(
    load, exported, tmp_path, level
):
    options, path = onnxruntime.SessionOptions(), tmp_path / "optimised.onnx"
    options.optimized_model_filepath = str(path)
    options.graph_optimization_level = getattr(onnxruntime.GraphOptimizationLevel, level)
    onnxruntime.InferenceSession(exported, options, ["CPUExecutionProvider"])
    engine = load(path)
    assert psnr(restored(engine, FRAMES), on_cpu(exported), 1) > 50
    assert "faster here" in engine.notice
    assert ("cannot be checked" in engine.notice) != read_onnx(path).weights_verified
    if isinstance(engine, Engine):
        assert engine.info.description == "ONNX Runtime, CPU, stock"


def test_a_file_with_only_some_functions_inlined_runs_on_stock_operators(load, exported, save):
    model = onnx.inliner.inline_selected_functions(onnx.load(exported), [("mtu", "Down")])
    engine = load(save(model))
    assert "faster here" in engine.notice
    assert psnr(restored(engine, FRAMES), on_cpu(exported), 1) > 50


def saved_apart(source, folder, **options):
    folder.mkdir()
    options |= {"location": "weights.bin", "size_threshold": 0, "convert_attribute": True}
    onnx.save(onnx.load(source), folder / "m.onnx", save_as_external_data=True, **options)
    return folder / "m.onnx"


def test_external_data_is_read_from_beside_the_file(load, small_onnx, tmp_path, monkeypatch):
    path = saved_apart(small_onnx, tmp_path / "own")
    other = saved_onnx(random_model(2, 6, 1, seed=1), tmp_path / "other.onnx")
    monkeypatch.chdir(saved_apart(other, tmp_path / "working").parent)
    for native in (True, False):
        wanted = restored(load(small_onnx, native=native), FRAMES)
        np.testing.assert_array_equal(restored(load(path, native=native), FRAMES), wanted)
    data = path.with_name("weights.bin")
    data.write_bytes((tmp_path / "working" / "weights.bin").read_bytes())
    with pytest.raises(ModelError, match="do not match"):
        load(path)
    data.write_bytes(data.read_bytes()[:-1])
    with pytest.raises(ModelError, match=r"weights\.bin', which is too short"):
        load(path)
    data.unlink()
    with pytest.raises(ModelError, match=r"weights\.bin', which is not in its folder"):
        load(path)


@pytest.mark.parametrize("absolute", [True, False])
def test_external_data_outside_the_files_folder_is_refused(load, small_onnx, tmp_path, absolute):
    path = saved_apart(small_onnx, tmp_path / "own")
    model = onnx.load(path, load_external_data=False)
    location = path.with_name("weights.bin") if absolute else "../own/weights.bin"
    model.graph.initializer[0].external_data[0].value = str(location)
    path.write_bytes(model.SerializeToString())
    with pytest.raises(ModelError, match="outside its folder"):
        load(path)


def test_a_checkpoint_given_as_a_model_names_the_exporter(load, small_checkpoint, tmp_path):
    torch.save({}, tmp_path / "pickle.pth", _use_new_zipfile_serialization=False)
    for path in (small_checkpoint, DATA / "tiny-one-stack.pytorch", tmp_path / "pickle.pth"):
        with pytest.raises(ModelError, match=r"is a checkpoint.*mtu-export --checkpoint"):
            load(path)


@pytest.mark.parametrize(
    ("reason", "kind"),
    [
        ("node 'alloc_1' has a bad shape", ModelError),
        ("Failed to allocate memory for requested buffer of size 9", DeviceError),
        ("std::bad_alloc", DeviceError),
    ],
)
def test_only_a_lack_of_memory_is_called_one(reason, kind):
    with pytest.raises(kind), running():
        raise RuntimeError(reason)
