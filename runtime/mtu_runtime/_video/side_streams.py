"""Audio, subtitles and the rest: copied where the output can hold them, else converted."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import av
from av.container import OutputContainer
from av.rational import AVRational
from av.stream import Disposition, Stream

_OPUS_RATE, _BITS_PER_CHANNEL = 48_000, 128_000
_STALE_TAGS = ("encoder", "bps", "duration", "number_of_", "_statistics_", "alpha_mode")


def copy_labels(source: Stream, target: Stream, *, same_bytes: bool) -> None:
    target.disposition = source.disposition.value  # type: ignore[assignment]
    stale = ("duration",) if same_bytes else _STALE_TAGS
    target.metadata.update(
        {k: v for k, v in source.metadata.items() if not k.lower().startswith(stale)}
    )


def ways_to_carry(stream: Stream, muxer: str, *, lossless: bool) -> list[str]:
    """ "copy" and encoders' names, best first."""
    if stream.type == "audio":
        exact = ["flac", "alac"] if lossless or muxer == "matroska" else []
        return ["copy", *exact, "aac", "libopus", "ac3"]
    if stream.type == "subtitle":
        text = stream.codec_context is not None and stream.codec_context.codec.text_sub
        return ["copy", *(["subrip", "mov_text", "webvtt"] if text else [])]
    return ["copy"]


class Carrier:
    """Takes one stream's packets to the output."""

    def __init__(self, source: Stream, output: OutputContainer, way: str, shift: Fraction) -> None:
        self._source, self._shift = source, shift
        self._last_dts: int | None = None
        self._decoder: Any = None
        self._output = output
        self.target: Any = None
        self._is_cover = Disposition.attached_pic in source.disposition
        if way != "copy":
            self._prepare_conversion(way)
        elif self._is_cover and output.format.name == "matroska":
            return  # there it is an attachment; see attach_cover
        else:
            self.target = output.add_stream_from_template(source, opaque=True)
            if source.type == "data" and source.codec_context is None and not source.name:
                raise ValueError("the stream's codec is unknown")
        copy_labels(source, self.target, same_bytes=way == "copy")

    def attach_cover(self, packet: av.Packet) -> None:
        if self.target is None:
            kind = "png" if self._source.codec_context.name == "png" else "jpeg"
            name = self._source.metadata.get("filename", f"cover.{kind}")
            self._output.add_attachment(name, f"image/{kind}", bytes(packet))

    def carry(self, packet: av.Packet | None) -> Iterator[av.Packet]:
        """The output packets for one input packet. None drains the encoder."""
        if self.target is None:
            return
        if packet is not None:
            packet = self._shifted(packet)
        if self._decoder is None:
            results = [] if packet is None else [packet]
        elif self._source.type == "audio":
            results = self._convert_audio(packet)
        else:
            results = [] if packet is None else self._convert_subtitle(packet)
        for result in results:
            result.stream = self.target
            result.rescale_ts(AVRational(self.target.time_base))
            yield self._in_order(result)

    def _prepare_conversion(self, encoder: str) -> None:
        source: Any = self._source.codec_context
        self._decoder = av.CodecContext.create(source.name, "r")
        self._decoder.extradata = source.extradata
        if self._source.type == "subtitle":
            self._decoder.open()
            self.target = self._output.add_stream(encoder)
            self.target.codec_context.subtitle_header = self._decoder.subtitle_header
            self.target.time_base = self.target.codec_context.time_base = Fraction(1, 1000)
            return
        self._decoder = source  # some need more of the container's parameters than the extradata
        rates = av.Codec(encoder, "w").audio_rates
        rate = source.sample_rate if not rates or source.sample_rate in rates else _OPUS_RATE
        layout = source.layout.name
        if "channels" in layout or encoder == "libopus":  # unnamed, or named as Opus does not
            layout = f"{source.layout.nb_channels}c"
        self.target = self._output.add_stream(encoder, rate, layout=layout)
        if encoder not in ("flac", "alac"):
            self.target.bit_rate = _BITS_PER_CHANNEL * source.layout.nb_channels
        elif source.format and source.format.bits > 16:
            self.target.format = "s32" if encoder == "flac" else "s32p"

    def _shifted(self, packet: av.Packet) -> av.Packet:
        ticks = round(self._shift / packet.time_base)
        if packet.pts is None:
            packet.pts = packet.dts
        if packet.pts is not None and ticks:
            packet.pts -= ticks
            packet.dts = None if packet.dts is None else packet.dts - ticks
            if packet.pts < 0 and self._source.type == "subtitle":  # it began before the excerpt
                packet.duration, packet.pts, packet.dts = (packet.duration or 0) + packet.pts, 0, 0
        return packet

    def _convert_audio(self, packet: av.Packet | None) -> list[av.Packet]:
        frames = self._decoder.decode(packet)
        for frame in frames:
            frame.time_base = self._source.time_base
        return [
            out
            for frame in [*frames, *[None] * (packet is None)]
            for out in self.target.encode(frame)
        ]

    def _convert_subtitle(self, packet: av.Packet) -> list[av.Packet]:
        subtitle = self._decoder.decode2(packet)
        if subtitle is None or not len(subtitle):
            return []
        result = self.target.codec_context.encode_subtitle(subtitle)
        result.pts = result.dts = packet.pts
        result.duration, result.time_base = packet.duration, packet.time_base
        return [result]

    def _in_order(self, packet: av.Packet) -> av.Packet:
        """A muxer refuses a timestamp that does not rise, so nudge one that a fault left behind."""
        if packet.dts is None:
            packet.dts = packet.pts
        may_tie = self._source.type == "subtitle" and self._output.format.name in (
            "matroska",
            "webm",
        )
        least = None if self._last_dts is None else self._last_dts + (not may_tie)
        if packet.dts is None or (least is not None and packet.dts < least):
            packet.dts = least or 0
        packet.pts = packet.dts if packet.pts is None else max(packet.pts, packet.dts)
        self._last_dts = packet.dts
        return packet
