"""What skipping still frames saves and costs, on one thread.

    python benchmarks/stillness.py PAIRS [VIDEO...]

PAIRS holds `blur` and `sharp` frames. The middle of the blurred ones plays forward and back for a
fifth of a clip, whose other frames are the sharp one at either end. Every frame gets noise of its
own. For each VIDEO, it tells how many frames would be skipped.
"""

import sys
import time
from itertools import cycle, islice
from pathlib import Path

import av
import cv2
import numpy as np

from mtu_runtime import Engine
from mtu_runtime.internal.sessions import skipped_frames

WIDTH, HEIGHT, NOISE = 480, 272, 3
MOVING, STILL = 20, 40  # The still frames lie on each side of the moving ones.


def middles(folder: Path) -> list[np.ndarray]:
    frames = [np.asarray(cv2.imread(str(path)))[..., ::-1] for path in sorted(folder.iterdir())]
    top, left = (frames[0].shape[0] - HEIGHT) // 2, (frames[0].shape[1] - WIDTH) // 2
    return [frame[top : top + HEIGHT, left : left + WIDTH] for frame in frames]


def noisy(frames: list[np.ndarray]) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    return [(f + rng.normal(0.5, NOISE, f.shape)).clip(0, 255).astype(np.uint8) for f in frames]


def both_ways(engine: Engine, frames: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    """The results without skipping and with it, and each frame's ratio of the two CPU times.

    The sessions take turns, so that a change in the machine's speed cancels in each ratio.
    """
    results: list[list[np.ndarray]] = [[], []]
    seconds = np.zeros((2, len(frames)))
    with engine.session() as plain, engine.session(skip_still=True) as skipping:
        runs = plain.process(frames), skipping.process(frames)
        for index in range(len(frames)):
            for way in (0, 1) if index % 2 else (1, 0):
                began = time.process_time()
                results[way].append(next(runs[way]))
                seconds[way, index] = time.process_time() - began
        print(f"  {skipping.skipped_frames} of {len(frames)} frames skipped")
    return np.array(results[0]), np.array(results[1]), seconds[1] / seconds[0]


def psnr(frames: np.ndarray, truth: list[np.ndarray]) -> float:
    return float(np.mean([cv2.PSNR(a, b.copy()) for a, b in zip(frames, truth, strict=True)]))


def largest_jump(results: np.ndarray, frames: list[np.ndarray], ends: list[range]) -> float:
    """The most by which the size of the model's change differs between neighbours, in levels."""
    sizes = [[np.std(results[i] - frames[i].astype(np.float32)) for i in end] for end in ends]
    return float(np.abs(np.diff(sizes)).max())


def measure(pairs: Path) -> None:
    blurred, sharp = middles(pairs / "blur"), middles(pairs / "sharp")
    there_and_back = [*range(len(sharp)), *range(len(sharp) - 2, 0, -1)]
    _, *order, last = islice(cycle(there_and_back), MOVING + 2)
    moving, truth = [blurred[i] for i in order], [sharp[i] for i in order]
    frames = noisy([sharp[0]] * STILL + moving + [sharp[last]] * STILL)
    middle = slice(STILL, STILL + MOVING)
    ends = [range(STILL - 6, STILL), range(middle.stop + 1, middle.stop + 7)]
    with Engine(device="cpu", threads=1) as engine:
        list(engine.session().process(frames[:1]))  # The first step sets the working memory up.
        print("Still for four fifths of its length:")
        plain, skipping, ratios = both_ways(engine, frames)
        print(f"  {1 / ratios.mean():.2f} times as fast")
        for name, results in (("without", plain), ("with", skipping)):
            print(
                f"  {name} skipping: {psnr(results[middle], truth):.3f} dB on the moving frames, "
                f"and a jump of {largest_jump(results, frames, ends):.2f} levels beside them"
            )
        print("Always moving:")
        plain, skipping, ratios = both_ways(engine, frames[middle])
        low, median, high = np.percentile(ratios - 1, [25, 50, 75])
        print(f"  {median:+.1%} in time, with quartiles of {low:+.1%} and {high:+.1%}")
        print(f"  equal results: {np.array_equal(plain, skipping)}")


if __name__ == "__main__":
    measure(Path(sys.argv[1]))
    for name in sys.argv[2:]:
        with av.open(name) as video:
            skipped = skipped_frames(f.to_ndarray(format="rgb24") for f in video.decode(video=0))
        print(f"{name}: {sum(skipped)} of {len(skipped)} frames skipped")
