"""Trying the output in memory first, so that nothing ends a job after its work is done.

Which codec, tag or stream a container holds is too irregular to list. So one frame is written and
read back, then each other stream beside it, and the result says what survives.
"""

import io
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from itertools import islice

import av
from av.sidedata.sidedata import Type
from av.stream import Stream

from .muxing import VideoPlan, VideoTrack, open_output
from .side_data import DYNAMIC_HDR, HDR, display_matrix, side_data
from .side_streams import Carrier, ways_to_carry
from .source import Source
from .video_source import open_container

REFUSALS = (av.FFmpegError, ValueError)
_PACKETS_READ, _PACKETS_TRIED = 1000, 8


class Rehearsal:
    """Raises one of REFUSALS if the video itself cannot be written."""

    def __init__(self, source: Source, muxer: str, plan: VideoPlan) -> None:
        self._source, self._muxer, self._plan = source, muxer, plan
        sample, frame = io.BytesIO(), plan.first
        timing = frame.pts, frame.time_base, frame.duration
        frame.pts = 0
        try:
            with open_output(sample, muxer, source, plan.aspect) as output:
                track = VideoTrack(output, source, plan)
                output.mux(track.encode(frame) + track.encode(None))
        finally:
            frame.pts, frame.time_base, frame.duration = timing
        self._sample = sample.getvalue()
        with _reopened(self._sample) as video:
            decoded = next(video.decode(video=0), None) if video.streams.video else None
            if decoded is None:
                raise ValueError("the result does not play")
            self._frame, self._aspect = decoded, video.streams.video[0].sample_aspect_ratio

    @property
    def loses_orientation(self) -> bool:
        return bool(display_matrix(self._plan.first) and not display_matrix(self._frame))

    def losses(self) -> Iterator[str]:
        def lost(kinds: tuple[Type, ...]) -> bool:
            return any(
                side_data(self._plan.first, k) and not side_data(self._frame, k) for k in kinds
            )

        if lost(HDR):
            yield "the HDR metadata"
        if lost(DYNAMIC_HDR):
            yield "the Dolby Vision or HDR10+ metadata"
        if abs((self._aspect or 1) / (self._plan.aspect or Fraction(1)) - 1) > 0.002:
            yield "the pixel aspect ratio"
        if self._plan.first.color_trc != 2 and self._frame.color_trc == 2:  # 2 is untagged
            yield "the colour tags"

    def way_to_carry(self, stream: Stream, *, lossless: bool) -> str | None:
        ways = ways_to_carry(stream, self._muxer, lossless=lossless)
        is_pcm = stream.type == "audio" and (stream.name or "").startswith("pcm_")
        if is_pcm and self._muxer == "mp4":  # allowed of late, but few players know it
            ways = ["alac", *ways[1:]]
        for way in ways if self._muxer != "yuv4mpegpipe" else []:
            with suppress(*REFUSALS, AttributeError):
                if self._survives(stream.index, way):
                    return way
        return None

    def _survives(self, index: int, way: str) -> bool:
        written = io.BytesIO()
        with (
            open_container(self._source.files[0]) as again,
            _reopened(self._sample) as video,
            open_output(written, self._muxer, self._source) as output,
        ):
            stream, packets = again.streams[index], first_packets(again)[index]
            kind, name = stream.type, stream.name
            picture = output.add_stream_from_template(video.streams.video[0], opaque=True)
            carrier = Carrier(stream, output, way, Fraction(again.start_time or 0, av.time_base))
            if carrier.target is None:
                return True
            output.start_encoding()
            frame = next(video.demux(video=0))
            frame.stream, frame.pts, frame.dts = picture, 0, 0
            output.mux(frame)
            for packet in (*packets, None):
                output.mux(list(carrier.carry(packet)))
        if not packets and self._muxer in ("mp4", "mov"):  # they leave an empty track out
            return True
        with _reopened(written.getvalue()) as result:
            found = [
                s for s in result.streams if s.type == kind and (way != "copy" or s.name == name)
            ]
            return len(result.streams) > 1 and bool(found)


def first_packets(container: av.container.InputContainer) -> dict[int, list[av.Packet]]:
    packets: dict[int, list[av.Packet]] = defaultdict(list)
    with suppress(av.FFmpegError):
        for packet in islice(container.demux(), _PACKETS_READ):
            if packet.size and len(packets[packet.stream.index]) < _PACKETS_TRIED:
                packets[packet.stream.index].append(packet)
    return packets


def _reopened(content: bytes) -> av.container.InputContainer:
    return av.open(io.BytesIO(content), "r", metadata_errors="ignore")
