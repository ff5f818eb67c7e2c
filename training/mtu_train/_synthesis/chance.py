"""Drawing the strength of an effect that only some clips have."""

import numpy as np


def sometimes(rng: np.random.Generator, chance: float, least: float, most: float) -> float:
    """With that chance, a value between the bounds. Otherwise zero."""
    return rng.uniform(least, most) if rng.random() < chance else 0.0
