"""Checkpoints as other trainers, other machines and bad disks leave them."""

import argparse
import collections
import os
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

from mtu_export._checkpoint import load_model, save_model
from mtu_export._graph import weights_digest
from mtu_runtime import ModelError
from support.models import random_model


class AttributeDict(dict):
    """Lightning keeps hyperparameters in a subclass of dict."""


@pytest.fixture(scope="module")
def model():
    return random_model(2, 4, 1)


@pytest.fixture(autouse=True)
def empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def prefixed(prefix, weights):
    return {prefix + name: value for name, value in weights.items()}


def as_lightning(weights, settings):
    return {
        "epoch": 3,
        "pytorch-lightning_version": "2.5.0",
        "state_dict": prefixed("net.", weights) | {"loss.vgg.0.weight": torch.ones(2)},
        "optimizer_states": [{"state": {0: {"exp_avg": torch.ones(2)}}}],
        "callbacks": {"ModelCheckpoint": {"best_model_score": torch.tensor(1.0)}},
        "hyper_parameters": settings,
    }


LAYOUTS = {
    "compiled": lambda w: prefixed("_orig_mod.", w),
    "compiled and parallel": lambda w: prefixed("_orig_mod.module.Network.", w),
    "compiled in part": lambda w: {n.replace("HGs.0.", "HGs.0._orig_mod."): w[n] for n in w},
    "state_dict": lambda w: {"state_dict": w, "step": torch.tensor(7)},
    "model": lambda w: {"model": prefixed("module.", w), "optimizer": {"lr": 0.1}},
    "both": lambda w: {"model": {"state_dict": w}},
    "one network twice": lambda w: prefixed("net.", w) | prefixed("fast._orig_mod.", w),
    "lightning": lambda w: as_lightning(w, {"rate": 0.1}),
    "lightning with objects": lambda w: as_lightning(
        w,
        AttributeDict(
            folder=Path("data"),
            arguments=argparse.Namespace(rate=np.float64(0.1), mean=np.zeros(3)),
            empty=collections.defaultdict(list),
        ),
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_sound_checkpoints_of_other_trainers_open(model, layout):
    torch.save(LAYOUTS[layout](model.state_dict()), "m.ckpt")
    assert weights_digest(load_model(Path("m.ckpt"))) == weights_digest(model)


def test_two_different_networks_are_not_chosen_between(model):
    average = random_model(2, 4, 1, seed=1).state_dict()
    torch.save(prefixed("net.", model.state_dict()) | prefixed("ema.module.", average), "m.ckpt")
    with pytest.raises(ModelError, match="under 'net' and 'ema'"):
        load_model(Path("m.ckpt"))


def test_an_object_beside_the_weights_is_not_made(model):
    class Trap:
        def __reduce__(self):
            return shutil.copy, ("m.ckpt", "ran")

    torch.save({"state_dict": model.state_dict(), "settings": Trap()}, "m.ckpt")
    assert load_model(Path("m.ckpt")).variant == model.variant
    assert os.listdir() == ["m.ckpt"]


@pytest.mark.parametrize("suffix", [".pytorch", ".safetensors"])
def test_a_path_need_not_be_utf_8(suffix):
    model, path = random_model(2, 4, 0, True), Path(os.fsdecode(b"caf\xe9") + suffix)
    if suffix == ".safetensors":
        save_model(model, path)
    else:
        with path.open("wb") as file:
            torch.save(model.state_dict(), file)
    loaded = load_model(path, match_every_stack=suffix == ".pytorch")
    assert loaded.variant == model.variant and weights_digest(loaded) == weights_digest(model)


def test_a_flipped_bit_is_found_by_the_crc(model):
    path = Path("m.pytorch")
    torch.save(model.state_dict(), path)
    content = bytearray(path.read_bytes())
    content[content.index(model.out.bias.numpy().tobytes())] ^= 1
    path.write_bytes(content)
    with pytest.raises(ModelError, match=r"damaged.*CRC"):
        load_model(path)


def test_files_that_were_saved_with_no_crc_open(model):
    torch.save(model.state_dict(), "old.pytorch", _use_new_zipfile_serialization=False)
    torch.serialization.set_crc32_options(False)
    try:
        torch.save(model.state_dict(), "quick.pytorch")
    finally:
        torch.serialization.set_crc32_options(True)
    assert zipfile.ZipFile("quick.pytorch").testzip()
    for name in ("old.pytorch", "quick.pytorch"):
        assert weights_digest(load_model(Path(name))) == weights_digest(model)


@pytest.mark.parametrize("stacks", [1, 2, 4])
def test_the_shipped_weights_have_names(stacks):
    named = load_model(Path(f"mtu{stacks}"))
    assert weights_digest(named) == weights_digest(load_model(None, stacks=stacks))


def test_a_file_wins_over_a_shipped_name_but_a_folder_does_not(model):
    save_model(model, Path("mtu2"))
    Path("mtu1").mkdir()
    assert weights_digest(load_model(Path("mtu2"))) == weights_digest(model)
    assert load_model(Path("mtu1")).variant.stacks == 1


@pytest.mark.parametrize("name", ["mtu3", "mtu2.safetensors"])
def test_a_name_that_is_nearly_a_shipped_one_lists_them(name):
    with pytest.raises(ModelError, match="mtu1, mtu2 and mtu4"):
        load_model(Path(name))
