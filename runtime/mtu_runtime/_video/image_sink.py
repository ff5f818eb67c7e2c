"""Writing frames as images."""

from collections.abc import Callable
from pathlib import Path

import av

from .._console import notice
from .._errors import MtuError
from .arranging import Arranger
from .encoders import Quality
from .pixel_formats import converted, layout_of
from .source import Source

_ENCODERS = {".png": "png", ".tif": "tiff", ".tiff": "tiff", ".jpg": "mjpeg", ".jpeg": "mjpeg"}
_BEST_JPEG = {"qmin": "1", "qmax": "1"}


class ImageSink:
    def __init__(
        self,
        folder: Path,
        name_of: Callable[[int], str],
        source: Source,
        quality: Quality,
        *,
        compare: bool,
    ) -> None:
        encoder = _ENCODERS.get(Path(name_of(0)).suffix.lower())
        if encoder is None:
            raise MtuError(
                f"Cannot write images like '{name_of(0)}'. Name .png, .tif or .jpg files."
            )
        if quality.codec or quality.crf is not None or quality.preset:
            raise MtuError("--codec, --crf and --preset are for video. Leave them out for images.")
        layout = layout_of(source.first.format.name)
        deep = layout.bits > 8
        if encoder == "mjpeg":
            if quality.lossless:
                raise MtuError("JPEG is not lossless. Write .png files, or leave out --lossless.")
            if deep or layout.alpha:
                notice(
                    "warning: JPEG holds no alpha and only 8 bits. Write .png files to keep all."
                )
            self._format = "yuvj444p"
        else:
            kinds = ("gray", "gray16") if layout.family == "gray" else ("rgb24", "rgb48")
            kinds = ("rgba", "rgba64") if layout.alpha else kinds
            self._format = kinds[deep] + ("be" if encoder == "png" else "le") * deep
        if source.container and len(source.container.streams) > 1:
            notice("Images hold no audio or subtitles, so the other streams are left out.")
        self._folder, self._name_of, self._encoder, self._aspect = (
            folder,
            name_of,
            encoder,
            source.aspect,
        )
        self._arranger = Arranger(source.first, compare=compare)
        self._count = 0

    def write_frame(self, before: av.VideoFrame | None, after: av.VideoFrame) -> None:
        frame = converted(self._arranger.arrange(before, after), self._format)
        context = av.CodecContext.create(self._encoder, "w")
        assert isinstance(context, av.VideoCodecContext)
        context.width, context.height, context.pix_fmt = frame.width, frame.height, self._format
        if self._aspect:
            context.sample_aspect_ratio = (
                1 / self._aspect if self._arranger.swaps_sides else self._aspect
            )
        if self._encoder == "mjpeg":
            context.options = dict(_BEST_JPEG)
        content = b"".join(map(bytes, context.encode(frame) + context.encode(None)))
        (self._folder / self._name_of(self._count)).write_bytes(content)
        self._count += 1

    def write_packet(self, packet: av.Packet) -> None:
        """Images hold no other streams."""

    def finish(self) -> None:
        """Each image is whole once it is written."""

    abandon = finish
