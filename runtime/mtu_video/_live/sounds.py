"""The sound tracks of a live input, which must outlast the connection that they came on."""

import io
from collections.abc import Iterable, Iterator, Mapping, Sequence

import av
from av.rational import AVRational
from av.stream import Stream

from .._read.libav import add_copy, codec_name
from .._write.muxing import REFUSALS

Samples = Mapping[Stream, Sequence[av.Packet]]  # the first packets of each track


class Sounds:
    """The tracks of the first connection, less those that are silent or cannot be read.

    FFmpeg frees a stream with its connection. So the first packets are put in a file in memory,
    and the streams of that file describe the tracks from then on.
    """

    def __init__(self, given: Samples) -> None:
        usable = {stream: packets for stream, packets in given.items() if _holds(stream, packets)}
        self._forms = [_form_of(stream) for stream in usable]
        self.samples: dict[Stream, list[av.Packet]] = {}
        if usable:
            file = av.open(_stored(usable), "r", "nut")
            self.samples = {stream: [] for stream in file.streams}
            for packet in file.demux():
                self.samples[packet.stream] += [packet] if packet.size else []

    def matching(self, streams: Sequence[Stream]) -> dict[int, Stream]:
        """Our track for each stream of a connection that has its form, by the stream's index."""
        free, found = list(zip(self._forms, self.samples, strict=True)), {}
        for stream in streams:
            if pair := next((pair for pair in free if pair[0] == _form_of(stream)), None):
                free.remove(pair)
                found[stream.index] = pair[1]
        return found


def adopted(packet: av.Packet, track: Stream) -> av.Packet:
    """Make a packet of any connection one of our track."""
    assert track.time_base
    packet.rescale_ts(AVRational(track.time_base))
    packet.stream = track
    return packet


def with_timed_sound(packets: Iterable[av.Packet]) -> Iterator[av.Packet]:
    """Sound that FFmpeg read before it knew the rate has no times. It follows the sound before."""
    ends: dict[int, int] = {}
    for packet in packets:
        decoder = packet.stream.codec_context
        if isinstance(decoder, av.AudioCodecContext) and decoder.sample_rate:
            usual = round(decoder.frame_size / (decoder.sample_rate * packet.time_base))
            packet.duration = packet.duration or usual
            if packet.pts is None:
                packet.pts = packet.dts = ends.get(packet.stream_index, packet.dts)
            if packet.pts is not None:
                ends[packet.stream_index] = packet.pts + packet.duration
        yield packet


def _form_of(stream: Stream) -> tuple[object, ...]:
    decoder = stream.codec_context
    if not isinstance(decoder, av.AudioCodecContext):
        return ()
    return codec_name(stream), decoder.sample_rate, decoder.channels, decoder.extradata


def _holds(stream: Stream, packets: Sequence[av.Packet]) -> bool:
    try:
        return bool(packets and _form_of(stream) and _stored({stream: packets}))
    except REFUSALS:
        return False


def _stored(given: Samples) -> io.BytesIO:
    file = io.BytesIO()
    with av.open(file, "w", "nut") as output:
        copies = [add_copy(output, each, keeps_tag=False, keeps_block_size=True) for each in given]
        output.start_encoding()
        for copy, samples in zip(copies, given.values(), strict=True):
            time = 0
            for sample in samples:
                packet = av.Packet(bytes(sample))
                packet.pts = packet.dts = time
                packet.stream, packet.time_base = copy, sample.time_base
                time += sample.duration or round(1 / (50 * sample.time_base))
                output.mux(packet)
    file.seek(0)
    return file
