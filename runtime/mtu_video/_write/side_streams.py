"""Audio, subtitles and the rest: copied where the output can hold them, else converted."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import av
from av.container import OutputContainer
from av.rational import AVRational
from av.stream import Stream

from .._metadata.tags import Tags
from .._read.demuxing import is_cover
from .._read.libav import add_copy, codec_name, codec_tag

COPY = "copy"
_BITS_PER_CHANNEL, _MOST_AC3_BITS = 128_000, 640_000
_EXACT_AUDIO = ("flac", "alac", "pcm_s16le", "pcm_s24le")
_FLV_CODECS = ("aac", "mp3", "h264", "text")
_FRAMED_AUDIO = ("mp2", "mp3", "ac3", "eac3")
_TYING_MUXERS = ("matroska", "webm", "flv")  # These let two packets of a stream share a time.
_BLU_RAY_AUDIO = ("ac3", "eac3", "dts", "truehd", "pcm_bluray")


def ways_to_carry(stream: Stream, muxer: str, *, lossless: bool, is_blu_ray: bool) -> list[str]:
    """The ways in which the stream may reach the output, best first: COPY, or an encoder."""
    name, decoder = codec_name(stream), stream.codec_context
    if name is None and stream.type != "attachment":
        return []
    if muxer == "flv" and name not in _FLV_CODECS:  # Its muxer aborts on some other codecs.
        return ["aac"] if isinstance(decoder, av.AudioCodecContext) else []
    if decoder is None:
        return [COPY]
    if stream.type == "subtitle" and decoder.codec.text_sub:
        return [COPY, "subrip", "mov_text", "webvtt"]
    if not isinstance(decoder, av.AudioCodecContext):
        return [COPY]
    if is_blu_ray:  # Its players know no other sound.
        return [COPY, "ac3"] if name in _BLU_RAY_AUDIO else ["ac3"]
    is_pcm = decoder.name.startswith("pcm_")
    pcm = "pcm_s24le" if decoder.format and decoder.format.bits > 16 else "pcm_s16le"
    exact = {"mp4": ["alac"], "mov": [pcm], "avi": [pcm]}.get(muxer, ["flac"])
    if not (lossless or muxer == "matroska" or is_pcm or decoder.codec.lossless):
        exact = []
    copy = [] if is_pcm and muxer == "mp4" else [COPY]  # Few players know PCM in MP4.
    return [*copy, *exact, "aac", "libopus", "ac3"]


class Carrier:
    """Takes one stream's packets to the output. `cover` is the picture, if the stream is one."""

    def __init__(
        self, source: Stream, output: OutputContainer, way: str, tags: Tags, cover: bytes | None
    ) -> None:
        self._source, self._output, self._way = source, output, way
        self._last_dts: int | None = None
        self._resampler: tuple[object, av.AudioResampler] | None = None
        self.target: Any = None
        self.overlapping = 0  # packets of sound that were left out because their time was taken
        if is_cover(source) and output.format.name == "matroska":  # There it is an attachment.
            kind = {"mjpeg": "jpeg"}.get(name := codec_name(source) or "", name)
            filename = source.metadata.get("filename", f"cover.{kind}")
            output.add_attachment(filename, f"image/{kind}", cover or b"")
            return
        if way == COPY:
            self.target = self._add_copy()
        elif source.type == "audio":
            self._add_audio_encoder()
        else:
            self._add_subtitle_encoder()
        self.target.disposition = source.disposition.value
        self.target.metadata.update(tags.of_stream(source, same_bytes=way == COPY))

    def carry(self, packet: av.Packet | None) -> Iterator[av.Packet]:
        """The output packets for one input packet. None drains the encoder."""
        if self.target is None:
            return
        if packet is not None and packet.pts is None:
            packet.pts = packet.dts
        if self._way == COPY:
            results = [] if packet is None else [packet]
        elif self._source.type == "audio":
            results = self._convert_audio(packet)
        else:
            results = self._convert_subtitle(packet)
        for result in results:
            result.stream = self.target
            result.rescale_ts(AVRational(self.target.time_base))
            if self._put_in_order(result):
                yield result

    def _add_copy(self) -> Any:
        source = self._source
        # Each container has codec tags of its own. But a data stream is known by nothing else, and
        # Apple's players need HEVC's.
        is_apple_hevc = codec_tag(source) == "hvc1" and self._output.format.name in ("mp4", "mov")
        return add_copy(
            self._output,
            source,
            keeps_tag=source.type == "data" or is_apple_hevc,
            # A block size describes the old container's chunks. AVI would count time by it.
            keeps_block_size=codec_name(source) not in _FRAMED_AUDIO,
        )

    def _add_audio_encoder(self) -> None:
        source: Any = self._source.codec_context
        rates = av.Codec(self._way, "w").audio_rates or [source.sample_rate]
        rate = min((rate for rate in rates if rate >= source.sample_rate), default=max(rates))
        layout, channels = source.layout.name, source.layout.nb_channels
        # Encoders refuse a layout that has no name, and Opus knows only the usual names.
        if "channels" in layout or self._way == "libopus":
            layout = f"{channels}c"
        self.target = self._output.add_stream(self._way, rate, layout=layout)
        if self._way == "ac3":
            self.target.bit_rate = min(_BITS_PER_CHANNEL * channels, _MOST_AC3_BITS)
        elif self._way not in _EXACT_AUDIO:
            self.target.bit_rate = min(_BITS_PER_CHANNEL, 4 * rate) * channels
        elif self._way in ("flac", "alac"):
            depth = "s32" if source.format and source.format.bits > 16 else "s16"
            self.target.format = f"{depth}p" if self._way == "alac" else depth

    def _add_subtitle_encoder(self) -> None:
        decoder: Any = self._source.codec_context
        decoder.open(strict=False)
        self.target = self._output.add_stream(self._way)
        self.target.codec_context.subtitle_header = decoder.subtitle_header
        self.target.time_base = self.target.codec_context.time_base = Fraction(1, 1000)

    def _convert_audio(self, packet: av.Packet | None) -> list[av.Packet]:
        decoder: Any = self._source.codec_context
        frames: list[av.AudioFrame | None] = []
        for frame in decoder.decode(packet):
            frame.time_base = self._source.time_base
            form = frame.format.name, frame.layout.name, frame.sample_rate
            # The form may change in mid-stream, as when a broadcast's adverts are in stereo.
            if not self._resampler or self._resampler[0] != form:
                target = self.target
                self._resampler = form, av.AudioResampler(target.format, target.layout, target.rate)
            frames += self._resampler[1].resample(frame)
        if packet is None:
            frames += [*(self._resampler[1].resample(None) if self._resampler else []), None]
        return [result for frame in frames for result in self.target.encode(frame)]

    def _convert_subtitle(self, packet: av.Packet | None) -> list[av.Packet]:
        decoder: Any = self._source.codec_context
        subtitle = decoder.decode2(av.Packet() if packet is None else packet)
        if subtitle is None or not len(subtitle):
            return []
        result = self.target.codec_context.encode_subtitle(subtitle)
        # The decoder gives a caption only once it has ended, so the packet's time is too late.
        if packet is None or codec_name(self._source) == "eia_608":
            result.pts, result.duration = subtitle.pts, 1000 * subtitle.end_display_time
            result.time_base = Fraction(1, av.time_base)
        else:
            result.pts, result.duration = packet.pts, packet.duration
            result.time_base = packet.time_base
        result.dts = result.pts
        return [result]

    def _put_in_order(self, packet: av.Packet) -> bool:
        """Make the time rise, as muxers require. Return False for sound whose time is taken."""
        last, kind = self._last_dts, self._source.type
        if packet.dts is None:
            packet.dts = packet.pts
        if packet.dts is None:
            packet.dts = 0 if last is None else last + (packet.duration or 1)
        if last is not None and packet.dts <= last:
            if kind == "audio" and packet.duration and packet.dts + packet.duration <= last:
                self.overlapping += 1
                return False
            # TrueHD's packets are shorter than a millisecond, so moving each would add up.
            may_tie = kind in ("subtitle", "audio") and self._output.format.name in _TYING_MUXERS
            packet.dts = last if may_tie else last + 1
        packet.pts = packet.dts if packet.pts is None else max(packet.pts, packet.dts)
        self._last_dts = packet.dts
        return True
