"""What tells a player how to show the picture, beside its pixels and colour tags."""

import struct

import av
from av.sidedata.sidedata import Type
from av.stream import Disposition

from .._pixels.pixel_formats import layout_of
from .._read.libav import frame_side_data, stream_side_data
from .side_data import display_matrix

# For a stream's name of each note, this gives a frame's name for it and the user's.
_KINDS: dict[str, tuple[Type | None, str]] = {
    "mastering_display_metadata": (Type.MASTERING_DISPLAY_METADATA, "the HDR metadata"),
    "content_light_level": (Type.CONTENT_LIGHT_LEVEL, "the HDR metadata"),
    "ambient_viewing_environment": (Type.AMBIENT_VIEWING_ENVIRONMENT, "the HDR viewing conditions"),
    "spherical": (Type.SPHERICAL, "the 360° projection"),
    "stereo_3d": (Type.STEREO3D, "the stereo layout"),
    "frame_cropping": (None, "the clean aperture"),
    "icc_profile": (Type.ICC_PROFILE, "the ICC profile"),
}
_OF_THE_GEOMETRY = ("spherical", "stereo_3d", "frame_cropping")
_NEVER_KEPT = {
    Type.DOVI_METADATA: "the Dolby Vision metadata",
    Type.DOVI_RPU_BUFFER: "the Dolby Vision metadata",
    Type.DYNAMIC_HDR_PLUS: "the HDR10+ metadata",
    Type.DYNAMIC_HDR_VIVID: "the HDR Vivid metadata",
    Type.AFD: "the active format description",
}
_PACKED_STEREO = range(1, 8)  # In these layouts, both eyes are in the frames that we decode.
_RECTILINEAR = 4  # the projection that Apple gives ordinary spatial video


def notes_of(stream: av.VideoStream | None, frame: av.VideoFrame) -> dict[str, bytes]:
    """The picture's notes, from the container or the codec, whichever holds them."""
    stored = stream_side_data(stream) if stream else {}
    found = {
        kind: stored.get(kind) or (in_frame and frame_side_data(frame, in_frame))
        for kind, (in_frame, _) in _KINDS.items()
    }
    notes = {kind: content for kind, content in found.items() if content}
    if _first_number(notes.get("stereo_3d")) not in _PACKED_STEREO:
        notes.pop("stereo_3d", None)
    if not any(notes.get("frame_cropping", b"")):
        notes.pop("frame_cropping", None)
    if _first_number(notes.get("spherical")) == _RECTILINEAR:
        del notes["spherical"]
    return notes


def for_output(
    notes: dict[str, bytes], first: av.VideoFrame, *, is_rearranged: bool
) -> dict[str, bytes]:
    """The notes that still hold for frames like `first`, and its orientation."""
    kept = {k: v for k, v in notes.items() if not (is_rearranged and k in _OF_THE_GEOMETRY)}
    if not frame_side_data(first, Type.ICC_PROFILE):
        kept.pop("icc_profile", None)
    if matrix := display_matrix(first):
        kept["display_matrix"] = struct.pack("9i", *matrix)
    return kept


def lost_notes(given: dict[str, bytes], kept: dict[str, bytes]) -> list[str]:
    return list(dict.fromkeys(_KINDS[kind][1] for kind in given if kind not in kept))


def never_kept(stream: av.VideoStream | None, frame: av.VideoFrame) -> list[str]:
    """What no output can hold, since it describes the old frames or is not decoded."""
    names = [name for kind, name in _NEVER_KEPT.items() if frame_side_data(frame, kind)]
    if stream:
        stored = stream_side_data(stream)
        if "dovi_conf" in stored:
            names.append(_NEVER_KEPT[Type.DOVI_METADATA])
        layout = _first_number(stored.get("stereo_3d"))
        # A second layer holds either alpha or another eye.
        is_layered = Disposition.multilayer in stream.disposition
        if (layout or 0) >= _PACKED_STEREO.stop or (
            is_layered and not layout_of(frame.format.name).alpha
        ):
            names.append("the second eye")
    return list(dict.fromkeys(names))


def _first_number(content: bytes | None) -> int | None:
    return struct.unpack_from("i", content)[0] if content else None
