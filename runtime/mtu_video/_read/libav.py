"""What FFmpeg knows and PyAV does not expose. All our declarations of FFmpeg are here.

Note [Reaching past PyAV]
A container's 360° projection, stereo layout, crop, ICC profile and pixel aspect ratio lie in fields
that PyAV can neither read nor set, and it cannot copy a stream that has no decoder. Its `.pxd`
files publish where each object keeps its FFmpeg pointer, so this module follows that pointer and
calls the FFmpeg that PyAV loaded. No other module does. Each structure is declared only as far as
the last field that we use. The layouts are those of FFmpeg 8, and any other version is refused.
"""

import ctypes
import hashlib
import os
import time
import weakref
from collections.abc import Callable
from ctypes import POINTER, c_char_p, c_double, c_int, c_int64, c_size_t, c_uint32, c_void_p
from fractions import Fraction
from functools import cache
from types import SimpleNamespace
from typing import Any, get_args

import av
import av.stream
from av.container import InputContainer, OutputContainer
from av.packet import PktSideDataT
from av.sidedata.sidedata import Type
from av.stream import Stream

from mtu_runtime import MtuError
from mtu_runtime.internal.system import linked_library

SIDE_DATA_KINDS: tuple[str, ...] = get_args(PktSideDataT)
_KNOWN_LIBAVFORMAT = 62
_FOR_WRITING = _FOR_READING_OPTION = 2  # AVIO_FLAG_WRITE and AV_OPT_FLAG_DECODING_PARAM
_IN_EVERY_CLASS = 3  # AV_OPT_SEARCH_CHILDREN and AV_OPT_SEARCH_FAKE_OBJ
_POINTER_OFFSET = object.__basicsize__ + ctypes.sizeof(c_void_p)  # past Cython's method table


class _PacketSideData(ctypes.Structure):
    _fields_ = (("data", c_void_p), ("size", c_size_t), ("kind", c_int))


class _FrameSideData(ctypes.Structure):
    _fields_ = (("kind", c_int), ("data", c_void_p), ("size", c_size_t))


class _Frame(ctypes.Structure):
    _fields_ = (
        ("data", c_void_p * 8),
        ("line_sizes", c_int * 8),
        ("extended_data", c_void_p),
        ("size_samples_format_and_type", c_int * 5),
        ("aspect", c_int * 2),
    )


class _ChannelLayout(ctypes.Structure):
    _fields_ = (("order_and_count", c_int * 2), ("mask", c_int64), ("opaque", c_void_p))


class _CodecParameters(ctypes.Structure):
    _fields_ = (
        ("codec_type", c_int),
        ("codec_id", c_int),
        ("codec_tag", c_uint32),
        ("extradata", c_void_p),
        ("extradata_size", c_int),
        ("side_data", POINTER(_PacketSideData)),
        ("side_data_count", c_int),
        ("format", c_int),
        ("bit_rate", c_int64),
        ("bits_profile_and_level", c_int * 4),
        ("size", c_int * 2),
        ("aspect", c_int * 2),
        ("rate", c_int * 2),
        ("field_order_and_colour_tags", c_int * 5),
        ("chroma_location", c_int),
        ("video_delay", c_int),
        ("channel_layout", _ChannelLayout),
        ("sample_rate", c_int),
        ("block_align", c_int),
    )


class _Stream(ctypes.Structure):
    _fields_ = (
        ("av_class", c_void_p),
        ("index_and_id", c_int * 2),
        ("parameters", POINTER(_CodecParameters)),
        ("private", c_void_p),
        ("time_base", c_int * 2),
        ("start_duration_and_frames", c_int64 * 3),
        ("disposition_and_discard", c_int * 2),
        ("aspect", c_int * 2),
        ("metadata", c_void_p),
        ("rate", c_int * 2),
    )


class _IOContext(ctypes.Structure):
    _fields_ = (
        ("class_and_buffer", c_void_p * 2),
        ("buffer_size", c_int),
        ("cursors_and_callbacks", c_void_p * 6),
        ("position", c_int64),
        ("has_ended", c_int),
        ("error", c_int),
    )


_ShouldGiveUp = ctypes.CFUNCTYPE(c_int, c_void_p)


class _InterruptCallback(ctypes.Structure):
    _fields_ = (("function", _ShouldGiveUp), ("argument", c_void_p))


class _Timeout(ctypes.Structure):
    """PyAV's own, which is the argument of its interrupt callback."""

    _fields_ = (("began", c_double), ("seconds", c_double))


class _CountedArray(ctypes.Structure):
    _fields_ = (("count", c_int), ("items", c_void_p))


class _FormatContext(ctypes.Structure):
    _fields_ = (
        ("class_formats_and_private", c_void_p * 4),
        ("io", POINTER(_IOContext)),
        ("flags_and_stream_count", c_int * 2),
        ("streams", c_void_p),
        ("groups_and_chapters", _CountedArray * 2),
        ("url", c_void_p),
        ("start_duration_and_bit_rate", c_int64 * 3),
        ("packet_size_delay_and_flags", c_int * 3),
        ("probing_limits", c_int64 * 2),
        ("key", c_void_p),
        ("key_size_and_program_count", c_int * 2),
        ("programs", c_void_p),
        ("codec_ids", c_int * 4),
        ("metadata", c_void_p),
        ("real_start", c_int64),
        ("rate_probing_and_error_recognition", c_int * 2),
        ("interrupt", _InterruptCallback),
    )


_PARAMETERS = POINTER(_CodecParameters)
# The functions of each library, with the type of the result and then those of the arguments.
_FUNCTIONS: dict[str, dict[str, tuple[Any, ...]]] = {
    "avutil": {
        "av_frame_get_side_data": (POINTER(_FrameSideData), c_void_p, c_int),
        "av_frame_new_side_data": (POINTER(_FrameSideData), c_void_p, c_int, c_size_t),
        "av_frame_remove_side_data": (None, c_void_p, c_int),
        "av_dict_set": (c_int, c_void_p, c_char_p, c_char_p, c_int),
        "av_dict_free": (None, c_void_p),
        "av_opt_find": (c_void_p, c_void_p, c_char_p, c_char_p, c_int, c_int),
    },
    "avformat": {
        "avformat_get_class": (c_void_p,),
        "avio_open2": (c_int, c_void_p, c_char_p, c_int, POINTER(_InterruptCallback), c_void_p),
        "avio_write": (None, POINTER(_IOContext), c_char_p, c_int),
        "avio_flush": (None, POINTER(_IOContext)),
        "avio_closep": (c_int, c_void_p),
    },
    "avcodec": {
        "avcodec_get_name": (c_char_p, c_int),
        "avcodec_parameters_alloc": (_PARAMETERS,),
        "avcodec_parameters_free": (None, POINTER(_PARAMETERS)),
        "avcodec_parameters_copy": (c_int, _PARAMETERS, _PARAMETERS),
        "avcodec_parameters_from_context": (c_int, _PARAMETERS, c_void_p),
        "av_packet_side_data_new": (
            POINTER(_PacketSideData),
            *(c_void_p, c_void_p, c_int, c_size_t, c_int),
        ),
    },
}


class EncoderHeader:
    """What a muxer needs to know of an open encoder. It is a copy, so the encoder can be freed."""

    def __init__(self, encoder: av.VideoCodecContext) -> None:
        self._parameters = _ffmpeg().avcodec_parameters_alloc()
        _check_allocation(bool(self._parameters))
        weakref.finalize(self, _ffmpeg().avcodec_parameters_free, ctypes.byref(self._parameters))
        status = _ffmpeg().avcodec_parameters_from_context(self._parameters, _pointer(encoder))
        _check_allocation(status >= 0)
        self.digest = hashlib.sha256(encoder.extradata or b"").hexdigest()[:16]

    def add_to(self, output: OutputContainer, side_data: dict[str, bytes]) -> Stream:
        """Add a stream for the packets of this encoder, or of any that is set up like it."""
        target = _add_stream(output, self._parameters)
        parameters = _parameters(target)
        _stream(target).rate = parameters.rate
        for kind, content in side_data.items():
            entry = _ffmpeg().av_packet_side_data_new(
                ctypes.byref(parameters, _CodecParameters.side_data.offset),
                ctypes.byref(parameters, _CodecParameters.side_data_count.offset),
                SIDE_DATA_KINDS.index(kind),
                len(content),
                0,
            )
            _check_allocation(bool(entry))
            ctypes.memmove(entry.contents.data, content, len(content))
        return target


class Interrupt:
    """FFmpeg asks it ten times a second while it waits for the network. It must outlive its use."""

    def __init__(self, should_give_up: Callable[[], bool]) -> None:
        def ask(_: object) -> bool:
            time.sleep(0)  # PyAV holds Python's lock in some calls, and this lets other threads in.
            return should_give_up()

        self._function = _ShouldGiveUp(ask)
        self.callback = _InterruptCallback(self._function, None)


class Connection:
    """A URL that is open for writing.

    PyAV would open it with Python's lock held and with no way to give up, so that a silent server
    would stop every thread, and Ctrl-C too.
    """

    def __init__(self, url: str, options: dict[str, str], interrupt: Interrupt) -> None:
        ffmpeg, entries = _ffmpeg(), ctypes.byref(c_void_p())
        self._io = POINTER(_IOContext)()
        for key, value in options.items():
            ffmpeg.av_dict_set(entries, key.encode(), os.fsencode(value), 0)
        status = ffmpeg.avio_open2(
            ctypes.byref(self._io), url.encode(), _FOR_WRITING, interrupt.callback, entries
        )
        ffmpeg.av_dict_free(entries)
        av.error.err_check(status)

    def write(self, content: bytes) -> None:
        _ffmpeg().avio_write(self._io, content, len(content))
        _ffmpeg().avio_flush(self._io)
        av.error.err_check(self._io.contents.error)

    def close(self) -> None:
        _ffmpeg().avio_closep(ctypes.byref(self._io))


def set_interrupt(output: OutputContainer, interrupt: Interrupt) -> None:
    """For a muxer that makes its own connections, as RTSP's does."""
    _FormatContext.from_address(_pointer(output)).interrupt = interrupt.callback


def interrupter(container: InputContainer) -> Callable[[], None]:
    """A function by which another thread ends the reads of a container that has a timeout."""
    argument = _FormatContext.from_address(_pointer(container)).interrupt.argument

    def interrupt(_owner: object = container) -> None:  # The timeout lies inside that object.
        _Timeout.from_address(argument).seconds = 0

    return interrupt


def is_input_option(name: str) -> bool:
    """Whether any demuxer, device or protocol has it. FFmpeg passes over the rest in silence."""
    root = ctypes.byref(c_void_p(_ffmpeg().avformat_get_class()))
    found = _ffmpeg().av_opt_find(root, name.encode(), None, _FOR_READING_OPTION, _IN_EVERY_CLASS)
    return bool(found)


def add_copy(
    output: OutputContainer, source: Stream, *, keeps_tag: bool, keeps_block_size: bool
) -> Stream:
    """Add a stream for the packets of `source`. Only the muxer decides whether it can hold them."""
    original = _stream(source)
    target = _add_stream(output, original.parameters)
    copy = _stream(target)
    copy.time_base, copy.rate = original.time_base, original.rate
    if not keeps_tag:
        copy.parameters.contents.codec_tag = 0
    if not keeps_block_size:
        copy.parameters.contents.block_align = 0
    return target


def codec_name(stream: Stream) -> str | None:
    """None if FFmpeg does not know the codec. One that it knows may still have no decoder."""
    identity = _parameters(stream).codec_id
    return _ffmpeg().avcodec_get_name(identity).decode() if identity else None


def codec_tag(stream: Stream) -> str:
    """The container's four letters for the codec, if they are readable."""
    tag = _parameters(stream).codec_tag.to_bytes(4, "little").decode("latin-1")
    return tag.strip() if tag.isascii() and tag.isprintable() else ""


def chroma_location(stream: Stream) -> int:
    return int(_parameters(stream).chroma_location)


def stream_side_data(stream: Stream) -> dict[str, bytes]:
    parameters = _parameters(stream)
    return {
        SIDE_DATA_KINDS[entry.kind]: ctypes.string_at(entry.data, entry.size)
        for entry in parameters.side_data[: parameters.side_data_count]
        if entry.kind < len(SIDE_DATA_KINDS)
    }


def container_aspect(stream: Stream) -> Fraction | None:
    """The shape of one pixel, if the container itself states it."""
    return _ratio(*_stream(stream).aspect)


def frame_aspect(frame: av.VideoFrame) -> Fraction | None:
    """The shape of one pixel, if the codec states it."""
    return _ratio(*_Frame.from_address(_pointer(frame)).aspect)


def set_frame_aspect(frame: av.VideoFrame, aspect: Fraction | None) -> None:
    _Frame.from_address(_pointer(frame)).aspect = (aspect or Fraction(0)).as_integer_ratio()


def frame_side_data(frame: av.VideoFrame, kind: Type) -> bytes | None:
    """PyAV's own accessor frees an entry's name twice, which crashes on a PNG's ICC profile."""
    entry = _ffmpeg().av_frame_get_side_data(_pointer(frame), kind.value)
    return ctypes.string_at(entry.contents.data, entry.contents.size) if entry else None


def set_frame_side_data(frame: av.VideoFrame, kind: Type, content: bytes) -> None:
    """Replace the frame's entries of that kind. Empty content only removes them."""
    _ffmpeg().av_frame_remove_side_data(_pointer(frame), kind.value)
    if content:
        entry = _ffmpeg().av_frame_new_side_data(_pointer(frame), kind.value, len(content))
        _check_allocation(bool(entry))
        ctypes.memmove(entry.contents.data, content, len(content))


def failed_read(container: InputContainer) -> int:
    """The errno of a read that the system refused, or 0. Most demuxers report it as the end."""
    io = _io(container)
    return -io.contents.error if io else 0


def is_read_out(container: InputContainer) -> bool:
    """Whether FFmpeg has met the end of the file or the connection."""
    io = _io(container)
    return bool(io and io.contents.has_ended)


def bytes_read(container: InputContainer) -> int:
    """How far FFmpeg has read the file or the pipe."""
    io = _io(container)
    return int(io.contents.position) if io else 0


@cache
def _ffmpeg() -> SimpleNamespace:
    version = av.library_versions["libavformat"][0]
    if version != _KNOWN_LIBAVFORMAT:
        raise MtuError(f"PyAV has libavformat {version}, which is not supported. Install av 18.")
    functions = {}
    for name, declarations in _FUNCTIONS.items():
        library = linked_library(av.stream.__file__, name, av.library_versions[f"lib{name}"][0])
        for symbol, (result, *arguments) in declarations.items():
            functions[symbol] = function = library[symbol]
            function.restype, function.argtypes = result, arguments
    return SimpleNamespace(**functions)


def _add_stream(output: OutputContainer, parameters: Any) -> Stream:
    target = output.add_data_stream()
    stream = _stream(target)
    _check_allocation(_ffmpeg().avcodec_parameters_copy(stream.parameters, parameters) >= 0)
    stream.aspect = parameters.contents.aspect
    return target


def _pointer(wrapper: object) -> int:
    """The address of the FFmpeg structure that a PyAV object wraps."""
    _ffmpeg()  # This refuses a version whose layouts may differ.
    address = c_void_p.from_address(id(wrapper) + _POINTER_OFFSET).value
    if address is None:
        raise ValueError("The file is closed.")
    return address


def _io(container: InputContainer) -> Any:
    return _FormatContext.from_address(_pointer(container)).io


def _stream(stream: Stream) -> _Stream:
    _ = stream.index  # PyAV raises here if the container is closed and the memory freed.
    return _Stream.from_address(_pointer(stream))


def _parameters(stream: Stream) -> Any:
    return _stream(stream).parameters.contents


def _ratio(numerator: int, denominator: int) -> Fraction | None:
    return Fraction(numerator, denominator) if numerator > 0 < denominator else None


def _check_allocation(succeeded: bool) -> None:
    if not succeeded:
        raise MemoryError
