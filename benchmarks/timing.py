"""Timing rivals in turn, so that a change in the machine's speed falls on all of them."""

import statistics
import time
from collections.abc import Callable, Mapping

import numpy as np


def race(
    runners: Mapping[str, Callable[[], object]], rounds: int, warm_up: int = 1
) -> dict[str, float]:
    """Each runner's median seconds."""
    seconds: dict[str, list[float]] = {name: [] for name in runners}
    for _ in range(warm_up + rounds):
        for name, run in runners.items():
            time.sleep(0.2)  # the last engine's threads may still be spinning
            began = time.perf_counter()
            run()
            seconds[name].append(time.perf_counter() - began)
    return {name: statistics.median(taken[warm_up:]) for name, taken in seconds.items()}


def print_race(seconds: Mapping[str, float]) -> None:
    ours = next(iter(seconds.values()))
    for name, taken in seconds.items():
        print(f"  {name:52}{1000 * taken:9.1f} ms{taken / ours:8.2f}x")


def texture(width: int, height: int) -> np.ndarray:
    blocks = np.random.default_rng(0).integers(
        0, 256, (height // 8 + 1, width // 8 + 1, 3), np.uint8
    )
    return blocks.repeat(8, 0).repeat(8, 1)[:height, :width].copy()
