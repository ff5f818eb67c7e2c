"""Training material that has been searched, and the part of it that a fine-tune holds back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from mtu_runtime import MtuError

from .files import MaterialFiles
from .pairs import PairedClip
from .sharp_video import SharpVideo, search_video
from .training_clip import CLIP_FRAMES

FEWEST_SHARP_FRAMES = 10
_HELD_BACK_EVERY = 5  # one photograph or clip in this many
_MOST_HELD_BACK = 8
_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Material:
    pairs: Sequence[PairedClip]
    photos: Sequence[Path]
    videos: Sequence[SharpVideo]  # each has at least one sharp frame

    def __bool__(self) -> bool:
        return bool(self.pairs or self.photos or self.videos)

    def split(self) -> tuple["Material", "Material"]:
        """What to train on, and what to hold back. The second is empty if there is too little."""
        held_photos = _some_of(self.photos)
        held_pairs = _some_of(self.pairs)
        kept_pairs = [clip for clip in self.pairs if clip not in held_pairs]
        if kept_pairs and not held_pairs:
            longest = max(kept_pairs, key=lambda clip: len(clip.sharp))
            if len(longest.sharp) >= 2 * CLIP_FRAMES:
                kept_pairs[kept_pairs.index(longest)] = longest.part(slice(-CLIP_FRAMES))
                held_pairs = [longest.part(slice(-CLIP_FRAMES, None))]
        halves = [video.split(1 / _HELD_BACK_EVERY) for video in self.videos]
        return (
            Material(
                kept_pairs,
                [photo for photo in self.photos if photo not in held_photos],
                [earlier for earlier, _ in halves],
            ),
            Material(held_pairs, held_photos, [later for _, later in halves if later.sharp_times]),
        )


def search_material(files: MaterialFiles) -> tuple[Material, list[str]]:
    """The material, and a line for each video that says how much of it is sharp."""
    searched = [search_video(path) for path in files.videos]
    usable = [video for video in searched if video.sharp_times]
    sharp_frames = sum(len(video.sharp_times) for video in usable)
    if not (files.pairs or files.photos) and sharp_frames < FEWEST_SHARP_FRAMES:
        raise MtuError(
            f"Only {sharp_frames} of {sum(video.searched for video in searched)} frames are sharp, "
            f"which is too few: training needs {FEWEST_SHARP_FRAMES}. Add --sharp photographs, or "
            "video in which the camera holds still on something with fine detail."
        )
    return Material(files.pairs, files.photos, usable), list(_findings(searched))


def _findings(videos: Sequence[SharpVideo]) -> Iterator[str]:
    for video in videos:
        if video.high_speed and video.run_times:
            yield f"'{video.path}' is high-speed video. Its frames are averaged into true blur."
        elif video.sharp_times:
            found = f"{len(video.sharp_times)} of the {video.searched} frames searched"
            yield f"'{video.path}': {found} are sharp, and only they are used."
        else:
            yield f"warning: '{video.path}' has no sharp frame, so it is left out."


def _some_of(items: Sequence[_Item]) -> list[_Item]:
    return list(items[_HELD_BACK_EVERY - 1 :: _HELD_BACK_EVERY][:_MOST_HELD_BACK])
