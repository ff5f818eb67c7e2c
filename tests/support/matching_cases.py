"""The cases that every form of the matching operator must pass."""

import numpy as np
from hypothesis import strategies as st

from mtu_export._operator_check import compare

KINDS = ("random", "shifted", "flat", "zero", "patchy", "tiny", "huge")


def make_case(rows, columns, feature_channels, detail_channels, kind, fp16, first, seed=0):
    rng = np.random.default_rng(seed)
    features, previous = rng.normal(size=(2, 1, feature_channels, rows, columns))
    if kind == "shifted":
        features = np.roll(previous, rng.integers(-11, 12, 2), (2, 3))
    elif kind in ("flat", "zero"):
        features = previous = np.zeros_like(features)
        features[:, -1] = 3 * (kind == "flat")
    elif kind == "patchy":
        features, previous = (x * (rng.random((rows, columns)) < 0.1) for x in (features, previous))
    elif kind != "random":  # their squares leave FP16's range
        features, previous = (x * (1e-6 if kind == "tiny" else 5e3) for x in (features, previous))
    details = rng.normal(size=(2, 1, detail_channels, 4 * rows, 4 * columns))
    names = ("features", "previous_features", "detail", "previous_detail")
    tensors = (x.astype(np.float16 if fp16 else np.float32) for x in (features, previous, *details))
    return dict(zip(names, tensors, strict=True)) | {"first": np.array([first], np.int32)}


def cases(longest):
    side, channels = st.integers(1, longest), st.integers(1, 70)
    options = (st.sampled_from(KINDS), st.booleans(), st.booleans(), st.integers(0, 99))
    return st.builds(make_case, side, side, channels, st.integers(1, 11), *options)


def assert_right(case, warped, displacement):
    assert warped.dtype == case["detail"].dtype
    assert compare(case, warped, displacement) == (0, 0)


def first_of_equals(rows, columns, kind):
    """For flat features, the first displacement that keeps the cell's whole window in the map."""
    if kind == "zero":
        return np.full((1, 2, rows, columns), -10)
    y, x = np.mgrid[:rows, :columns]
    return -np.stack([x - 2, y - 2])[None].clip(0, 10)
