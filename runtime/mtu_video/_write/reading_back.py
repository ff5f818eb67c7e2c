"""Reading a finished file back, to learn whether it holds what the muxer was given."""

from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path

import av

from .._read.demuxing import is_cover, local_url, time_of
from .output import container_name

_NOTICEABLE_SHIFT = Fraction(1, 5)  # in seconds, between sound and picture


@dataclass
class Tally:
    """The packets of one stream. `last` is when the last frame is shown, or the sound ends."""

    count: int = 0
    last: Fraction | None = None

    def add(self, packet: av.Packet, *, is_sound: bool) -> None:
        self.count += 1
        if (time := time_of(packet)) is not None:
            time += (packet.duration or 0) * packet.time_base if is_sound else 0
            self.last = time if self.last is None else max(self.last, time)


@dataclass
class Written:
    """What a muxer was given. The sounds are in the output's order, by their index in the input."""

    video_index: int = 0  # among the output's video streams that are no cover
    video: Tally = field(default_factory=Tally)
    sounds: dict[int, Tally] = field(default_factory=dict)


def discrepancies(path: Path, written: Written, muxer: str) -> list[str]:
    """A warning for frames that do not play, and for sound that has moved against the picture."""
    container = container_name(muxer)
    try:
        videos, sounds = _tallies(path, muxer)
    except av.FFmpegError as error:
        return [f"warning: The output could not be read back to check it: {error.strerror}."]
    video = videos[min(written.video_index, len(videos) - 1)] if videos else Tally()
    notices = []
    if video.count < written.video.count:
        notices.append(
            f"warning: Only {video.count} of the {written.video.count} frames play in this "
            f"{container} file. Try another container."
        )
    given = {index: tally for index, tally in written.sounds.items() if tally.count}
    if video.last is None or written.video.last is None or len(given) != len(sounds):
        return notices
    for (index, before), after in zip(given.items(), sounds, strict=True):
        if before.last is not None and after.last is not None:
            shift = (after.last - video.last) - (before.last - written.video.last)
            if abs(shift) > _NOTICEABLE_SHIFT:
                notices.append(
                    f"warning: The sound of stream {index} ends {float(abs(shift)):.2f} s too "
                    f"{'late' if shift > 0 else 'early'}, since {container} cannot keep its times. "
                    "An .mkv file keeps them."
                )
    return notices


def _tallies(path: Path, muxer: str) -> tuple[list[Tally], list[Tally]]:
    """Those of the file's video streams, and those of its sound tracks that hold something."""
    with av.open(local_url(path), "r", muxer, metadata_errors="ignore") as result:
        tallies = {stream.index: Tally() for stream in result.streams}
        with suppress(IndexError):  # PyAV ends so after a track that it did not see at first.
            for packet in result.demux():
                if muxer == "avi":  # FFmpeg only guesses when an AVI file's frames are shown.
                    packet.pts = packet.dts
                if packet.size and not packet.is_discard:
                    is_sound = packet.stream.type == "audio"
                    tallies[packet.stream_index].add(packet, is_sound=is_sound)
        videos = [tallies[s.index] for s in result.streams.video if not is_cover(s)]
        return videos, [tallies[s.index] for s in result.streams.audio if tallies[s.index].count]
