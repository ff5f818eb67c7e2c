"""The host's two copies of each frame in a TensorRT session, beside plain NumPy copies.

It needs no GPU, since ordinary memory stands in for the pinned buffer.
"""

from collections import deque
from collections.abc import Callable

import numpy as np
from timing import print_race, race, texture

from mtu_runtime._cuda.host_frames import FrameCopier

FRAMES = 20
HELD = 4  # results that an encoder's queue still holds


def copying(
    frame: np.ndarray,
    copy_in: Callable[[np.ndarray, np.ndarray], None],
    copy_out: Callable[[np.ndarray], np.ndarray],
) -> Callable[[], None]:
    incoming, outgoing, results = frame.copy(), frame.copy(), deque[np.ndarray](maxlen=HELD)

    def run() -> None:
        for _ in range(FRAMES):
            copy_in(incoming, frame)
            results.append(copy_out(outgoing))

    return run


def main() -> None:
    for width, height in ((1920, 1080), (3840, 2160)):
        for dtype in (np.uint8, np.uint16):
            frame = texture(width, height).astype(dtype)
            copier = FrameCopier(frame.nbytes)
            runners = {
                "ours": copying(frame, copier.copy, copier.copy_of),
                "one thread, and a new array for each result": copying(frame, np.copyto, np.copy),
            }
            print(f"{width}x{height} {frame.dtype}, for each frame")
            print_race({name: taken / FRAMES for name, taken in race(runners, 5).items()})


if __name__ == "__main__":
    main()
