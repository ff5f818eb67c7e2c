"""Options for a training run that takes a moment, and its result."""

from pathlib import Path

from mtu_export._checkpoint import load_model

# The first four name the variant, so TINY[4:] suits a run from a checkpoint.
TINY = tuple("--channels 8 --blocks 1 --patch 32 --batch 3 --threads 1 --device cpu".split())  # noqa: SIM905


def weights(path):
    return load_model(Path(path)).state_dict()
