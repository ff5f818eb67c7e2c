"""A video given as sharp material: finding its sharp frames, and reading them.

Handheld video is blurred in places. A blurred frame as a target would teach the network to leave
blur alone, so only the sharp ones are used.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path

import av
import cv2
import numpy as np

from mtu_runtime import MtuError

from .pairs import Image
from .training_clip import CLIP_FRAMES

HIGH_SPEED = 200  # frames a second, from which averaging frames gives a smooth streak
LONGEST_PERIOD = 13  # the most frames of high-speed video that are averaged into one
_LONGEST_SIDE = 1280  # larger video is seldom sharp at the level of a pixel
_STRETCHES, _STRETCH_FRAMES = 12, 50  # how much of a long video is searched
_LEAST_FINENESS = 2.4  # real motion blur scores 1.3 to 2.5, and sharp footage 3 to 9
_SHARE_OF_BEST = 0.8
_STEPS = ((0, 1), (1, 0), (1, 1), (1, -1))  # the directions in which edges are measured


@dataclass(frozen=True)
class SharpVideo:
    path: Path
    rate: float
    searched: int  # how many frames were judged
    sharp_times: Sequence[float]  # of every sharp frame, in seconds
    run_times: Sequence[float]  # of those that start a whole clip of sharp frames

    @property
    def high_speed(self) -> bool:
        return self.rate >= HIGH_SPEED

    def split(self, share: float) -> tuple["SharpVideo", "SharpVideo"]:
        """The video in two parts with no frame in common. The later has that share of them."""
        count = int(share * len(self.sharp_times))
        earlier, later = self.sharp_times[: -count or None], self.sharp_times[-count:][:count]
        cut = later[0] if later else float("inf")
        run_seconds = _run_length(self.rate) / self.rate
        earlier_runs = [time for time in self.run_times if time + run_seconds < cut]
        later_runs = [time for time in self.run_times if time >= cut]
        return (
            replace(self, sharp_times=earlier, run_times=earlier_runs),
            replace(self, sharp_times=later, run_times=later_runs),
        )

    def read(self, time: float, count: int) -> list[Image]:
        """Up to `count` frames, from the one at `time`."""
        return [_picture(frame) for _, frame in islice(_frames_from(self.path, time), count)]


def search_video(path: Path) -> SharpVideo:
    rate, start, duration = _timing(path)
    run_length = _run_length(rate)
    length, starts = _STRETCHES * _STRETCH_FRAMES, [start]
    if duration * rate > length:
        length = max(_STRETCH_FRAMES, run_length + CLIP_FRAMES)
        starts = np.linspace(start, start + duration - length / rate, _STRETCHES).tolist()
    stretches = [
        {time: _fineness(_picture(f)) for time, f in islice(_frames_from(path, first), length)}
        for first in starts
    ]
    scores = {time: score for stretch in stretches for time, score in stretch.items()}
    if not scores:
        raise _unreadable(path)
    best = np.percentile(list(scores.values()), 90)
    # The exposures of high-speed video are too short to blur.
    least = 0.0 if rate >= HIGH_SPEED else max(_LEAST_FINENESS, _SHARE_OF_BEST * best)
    runs = set()
    for times in map(list, stretches):
        for first in range(len(times) - run_length + 1):
            if all(scores[time] >= least for time in times[first : first + run_length]):
                runs.add(times[first])
    sharp = [time for time, score in scores.items() if score >= least]
    return SharpVideo(path, rate, len(scores), sorted(sharp), sorted(runs))


def _run_length(rate: float) -> int:
    """How many frames of the video one training clip can take."""
    return CLIP_FRAMES * (LONGEST_PERIOD if rate >= HIGH_SPEED else 1)


def _fineness(picture: Image) -> float:
    """The energy of fine edges over that of coarse ones, in the direction where it is least.

    Motion blur removes fine edges along one direction. The ratio hardly depends on the contrast.
    """
    grey = cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY).astype(np.float32)
    fine, coarse = (cv2.GaussianBlur(grey, (0, 0), sigma) for sigma in (0.8, 3))
    return min(_edge_energy(fine, step) / (_edge_energy(coarse, step) + 1e-3) for step in _STEPS)


def _edge_energy(grey: np.ndarray, step: tuple[int, int]) -> float:
    down, across = step
    moved = grey[down : len(grey) - 1 + down, 1 + across : grey.shape[1] - 1 + across]
    return cv2.norm(moved, grey[:-1, 1:-1], cv2.NORM_L2SQR) / moved.size


def _timing(path: Path) -> tuple[float, float, float]:
    """The frame rate, the first frame's time and the duration."""
    with (
        suppress(av.FFmpegError, OSError, IndexError),
        path.open("rb") as file,
        av.open(file, "r") as video,
    ):
        rate = float(video.streams.video[0].average_rate or 25)
        return (
            rate,
            (video.start_time or 0) / av.time_base,
            (video.duration or 0) / av.time_base,
        )
    raise _unreadable(path)


def _frames_from(path: Path, start: float) -> Iterator[tuple[float, av.VideoFrame]]:
    """Frames with their times. A seek can land too late, and then it is tried from further back."""
    for margin in (0.0, 5.0, 60.0, float("inf")):
        frames = _frames_near(path, start - margin)
        first = next(frames, None)
        if first and (first[0] <= start or margin == float("inf")):
            yield from (timed for timed in chain([first], frames) if timed[0] >= start)
            return


def _frames_near(path: Path, start: float) -> Iterator[tuple[float, av.VideoFrame]]:
    with suppress(av.FFmpegError, OSError), path.open("rb") as file, av.open(file, "r") as video:
        if start * av.time_base > (video.start_time or 0):
            video.seek(int(start * av.time_base))
        rate = float(video.streams.video[0].average_rate or 25)
        for index, frame in enumerate(video.decode(video=0)):
            yield (index / rate if frame.time is None else frame.time), frame


def _picture(frame: av.VideoFrame) -> Image:
    scale = min(_LONGEST_SIDE / max(frame.width, frame.height), 1)
    width, height = (max(round(side * scale), 8) for side in (frame.width, frame.height))
    picture = frame.to_ndarray(width=width, height=height, format="rgb24", interpolation="AREA")
    return np.asarray(picture, np.uint8)


def _unreadable(path: Path) -> MtuError:
    return MtuError(f"'{path}' is not a video, or is damaged. Replace or remove it.")
