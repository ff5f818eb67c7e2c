import numpy as np
import pytest
import safetensors.torch
import torch

from mtu_export._checkpoint import load_model, save_model
from mtu_export._model import Mtu, Variant
from mtu_runtime import ModelError
from support.models import DATA, REFERENCES, random_model, reference


@pytest.mark.parametrize("name", REFERENCES)
def test_reproduces_the_authors_network(name):
    model, vectors = reference(name)
    frames = torch.from_numpy(vectors["frames"][:, None]).permute(0, 1, 4, 2, 3) / 255
    for time, step in enumerate(model.run_clip(list(frames))):
        restored = step.state.restored[0].permute(1, 2, 0)
        np.testing.assert_allclose(restored, vectors["restored"][time], atol=1e-4, rtol=0)
        np.testing.assert_array_equal(step.displacements[-1][0], vectors["displacement"][time])


@pytest.mark.parametrize(
    ("variant", "count"),
    [
        ((1,), 538_073),
        ((2,), 1_037_325),
        ((4,), 2_035_829),
        ((10,), 5_031_341),
        ((10, 48, 6), 13_802_547),
    ],
)
def test_has_the_published_parameter_counts(variant, count):
    with torch.device("meta"):
        assert sum(p.numel() for p in Mtu(Variant(*variant)).parameters()) == count


def test_our_checkpoint_remembers_its_variant(tmp_path):
    model = random_model(3, 5, 2, True)
    save_model(model, tmp_path / "m.safetensors")
    loaded = load_model(tmp_path / "m.safetensors")
    assert loaded.variant == model.variant
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)


def test_unused_motion_layers_do_not_turn_matching_on():
    assert not load_model(DATA / "tiny-three-stacks-match-all.pytorch").variant.match_every_stack


def test_format_1_checkpoint_still_opens():
    expected = reference("tiny-four-stacks")[0].state_dict()
    torch.testing.assert_close(
        load_model(DATA / "format-1.safetensors").state_dict(), expected, rtol=0, atol=0
    )


def test_newer_checkpoint_is_refused(tmp_path):
    safetensors.torch.save_file(
        {"x": torch.zeros(1)}, tmp_path / "new", {"mtu.checkpoint_version": "2"}
    )
    with pytest.raises(ModelError, match="Upgrade"):
        load_model(tmp_path / "new")


def test_checkpoint_runs_no_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    torch.save({"weight": Trap()}, tmp_path / "trap.pytorch")
    with pytest.raises(ModelError, match="plain tensors"):
        load_model(tmp_path / "trap.pytorch")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda w: w.pop("out.bias"), "lacks the tensor out.bias"),
        (lambda w: w.update({"out.bias": torch.zeros(4)}), "has shape"),
        (lambda w: w["out.bias"].fill_(float("nan")), "NaN"),
        (lambda w: w.update({"extra.weight": torch.zeros(1)}), "no part of MTU"),
    ],
)
def test_wrong_tensors_are_named(tmp_path, change, words):
    weights = random_model(1, 4, 1).state_dict()
    change(weights)
    torch.save(weights, tmp_path / "w.pytorch")
    with pytest.raises(ModelError, match=words):
        load_model(tmp_path / "w.pytorch")
