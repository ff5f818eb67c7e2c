"""The stream parameters that PyAV does not expose.

Note [Reaching past PyAV]
A container's 360° projection, stereo layout, crop, ICC profile and pixel aspect ratio lie in fields
that PyAV can neither read nor set, and it cannot copy a stream that has no decoder. Its `.pxd`
files publish where each object keeps its FFmpeg pointer, so this module follows that pointer and
calls the FFmpeg that PyAV loaded. No other module does. The layouts are those of FFmpeg 7 and 8,
and any other version is refused.
"""

import ctypes
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_uint32, c_void_p
from functools import cache
from typing import Any, get_args

import av
import av.stream
from av.container import OutputContainer
from av.packet import PktSideDataT
from av.sidedata.sidedata import Type
from av.stream import Stream

from mtu_runtime import MtuError
from mtu_runtime.internal.system import linked_library

SIDE_DATA_KINDS: tuple[str, ...] = get_args(PktSideDataT)
_KNOWN_LIBAVFORMAT = (61, 62)
_POINTER_OFFSET = object.__basicsize__ + ctypes.sizeof(c_void_p)  # past Cython's method table


class _SideData(ctypes.Structure):
    _fields_ = (("data", c_void_p), ("size", c_size_t), ("kind", c_int))


class _FrameSideData(ctypes.Structure):
    _fields_ = (("kind", c_int), ("data", c_void_p), ("size", c_size_t))


class _Parameters(ctypes.Structure):
    """The start of AVCodecParameters."""

    _fields_ = (
        ("codec_type", c_int),
        ("codec_id", c_int),
        ("codec_tag", c_uint32),
        ("extradata", c_void_p),
        ("extradata_size", c_int),
        ("side_data", POINTER(_SideData)),
        ("side_data_count", c_int),
        ("format", c_int),
        ("bit_rate", c_int64),
        ("bits_profile_level_and_size", c_int * 6),
        ("aspect", c_int * 2),
        ("rate", c_int * 2),
        ("field_order_and_colour_tags", c_int * 5),
        ("chroma_location", c_int),
    )


class _Stream(ctypes.Structure):
    """The start of AVStream."""

    _fields_ = (
        ("av_class", c_void_p),
        ("index_and_id", c_int * 2),
        ("parameters", POINTER(_Parameters)),
        ("private", c_void_p),
        ("time_base", c_int * 2),
        ("start_duration_and_frames", c_int64 * 3),
        ("disposition_and_discard", c_int * 2),
        ("aspect", c_int * 2),
        ("metadata", c_void_p),
        ("rate", c_int * 2),
    )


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


def frame_side_data(frame: av.VideoFrame, kind: Type) -> bytes | None:
    """PyAV's own way frees an entry's name twice, which a PNG's ICC profile turns into a crash."""
    entry = _ffmpeg("avutil").av_frame_get_side_data(_pointer(frame), kind.value)
    return ctypes.string_at(entry.contents.data, entry.contents.size) if entry else None


def add_copy(output: OutputContainer, source: Stream) -> Stream:
    """A stream for the packets of `source`. Only the muxer decides whether it can hold them."""
    target = output.add_data_stream()
    copy, original = _stream(target), _stream(source)
    _allocated(_ffmpeg().avcodec_parameters_copy(copy.parameters, original.parameters) >= 0)
    copy.time_base, copy.rate = original.time_base, original.rate
    copy.aspect = copy.parameters.contents.aspect
    if source.type != "data":  # each container has tags of its own, but data is known by no other
        copy.parameters.contents.codec_tag = 0
    return target


def add_encoded(
    output: OutputContainer, encoder: av.VideoCodecContext, side_data: dict[str, bytes]
) -> Stream:
    """A stream for the packets of an open encoder, or of any that is set up like it."""
    target = output.add_data_stream()
    stream, parameters = _stream(target), _parameters(target)
    filled = _ffmpeg().avcodec_parameters_from_context(stream.parameters, _pointer(encoder))
    _allocated(filled >= 0)
    stream.aspect, stream.rate = parameters.aspect, parameters.rate
    for kind, content in side_data.items():
        entry = _ffmpeg().av_packet_side_data_new(
            ctypes.byref(parameters, _Parameters.side_data.offset),
            ctypes.byref(parameters, _Parameters.side_data_count.offset),
            SIDE_DATA_KINDS.index(kind),
            c_size_t(len(content)),
            0,
        )
        _allocated(bool(entry))
        ctypes.memmove(entry.contents.data, content, len(content))
    return target


@cache
def _ffmpeg(name: str = "avcodec") -> ctypes.CDLL:
    version = av.library_versions["libavformat"][0]
    if version not in _KNOWN_LIBAVFORMAT:
        raise MtuError(f"PyAV has libavformat {version}, which is not supported. Install av 18.")
    library = linked_library(av.stream.__file__, name, av.library_versions[f"lib{name}"][0])
    if name == "avutil":
        library.av_frame_get_side_data.restype = POINTER(_FrameSideData)
    else:
        library.avcodec_get_name.restype = c_char_p
        library.av_packet_side_data_new.restype = POINTER(_SideData)
    return library


def _pointer(wrapper: object) -> c_void_p:
    _ffmpeg()
    return c_void_p.from_address(id(wrapper) + _POINTER_OFFSET)


def _stream(stream: Stream) -> _Stream:
    _ = stream.index  # PyAV raises here if the container is closed, and the memory freed
    return ctypes.cast(_pointer(stream), POINTER(_Stream)).contents


def _parameters(stream: Stream) -> Any:
    return _stream(stream).parameters.contents


def _allocated(succeeded: bool) -> None:
    if not succeeded:
        raise MemoryError
