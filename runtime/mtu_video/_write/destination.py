"""Where the output goes, and what it is called."""

import itertools
import os
from collections.abc import Iterable
from pathlib import Path

from mtu_runtime import MtuError
from mtu_runtime.internal.system import SEPARATORS, replace, sync

from .._pixels.pixel_formats import layout_of
from .._read.image_names import (
    images_in,
    images_like,
    is_film,
    is_image,
    is_numbered,
    number_of,
    numbered,
)
from .._read.source import Source
from .encoders import Quality, choose_encoding
from .image_output import TIFF_SUFFIXES, ImageOutput, stacked
from .muxing import MP4_MUXERS, MUXERS
from .output import Output
from .video_output import VideoOutput

MARK, PARTIAL = ".deblurred", ".partial"


def default_output(source: Source, quality: Quality) -> str:
    path = Path(source.name)
    if source.images:
        if source.files == [path]:
            return str(path.with_name(f"{path.stem}{MARK}{_image_suffix(path)}"))
        return f"{(path if path.is_dir() else path.parent).resolve()}{MARK}{os.sep}"
    return str(path.with_name(f"{path.stem}{MARK}{default_suffix(source, quality)}"))


def default_suffix(source: Source, quality: Quality) -> str:
    """The input's own suffix, unless Matroska serves better."""
    suffix, stream = Path(source.name).suffix, source.stream
    muxer = MUXERS.get(suffix.lower())
    if muxer in (*MP4_MUXERS, "matroska"):
        return suffix
    if muxer is None or quality.codec:
        return ".mkv"
    try:
        own = choose_encoding(source.first, muxer, quality, stream.name if stream else None)
    except MtuError:
        return ".mkv"
    # Of the codecs for more than 8 bits, HEVC is the one that hardware decodes most often.
    is_deep = layout_of(own.pixel_format).bits > 8
    return ".mkv" if own.losses or (is_deep and own.encoder in ("libx264", "libsvtav1")) else suffix


def open_output(
    source: Source, suffix: str, quality: Quality, *, compare: bool, gpu: int = 0
) -> Output:
    """`gpu` is for an encoder that runs on one."""
    if suffix in MUXERS:
        return VideoOutput(source, suffix, quality, compare=compare, gpu=gpu)
    return ImageOutput(source, suffix, quality, compare=compare)


class Destination:
    """A file, or a folder of images. `path` is that file or folder."""

    def __init__(self, name: str, source: Source, protected: Iterable[Path]) -> None:
        self.name, self._source = name, source
        path = Path(os.path.realpath(name)) if os.path.islink(name) else Path(name).absolute()
        is_folder = name.endswith(SEPARATORS) or path.is_dir() or not Path(name).suffix
        self._is_video = not is_folder and Path(name).suffix.lower() in MUXERS
        self.is_sequence = is_folder or is_numbered(path)
        self.path = path if is_folder or not self.is_sequence else path.parent
        self.pattern = None if is_folder else path
        self._check_kind(path, is_folder=is_folder)
        chosen = source.images
        self._inputs = chosen if len({file.stem for file in chosen}) == len(chosen) else []
        self.suffix = Path(name if self._is_video else self._image_name(0)).suffix.lower()
        inputs = {_identity(file) for file in (*source.files, *protected) if file.exists()}
        if any(_identity(file) in inputs for file in self.existing()):
            raise MtuError(f"'{name}' would overwrite the input. Choose another -o.")

    def refuse_existing(self) -> None:
        if self.existing():
            raise MtuError(f"'{self.name}' exists. Choose another -o, or pass --overwrite.")

    def commit(self, made: Path, *, partial: bool, overwrite: bool) -> Path:
        """Move a video, or a folder of images named 0, 1, 2 and so on, into its place."""
        path = self.path
        if not (self._is_video or self.is_sequence) and len(self._source.images) > 1:
            made = stacked(made)
        elif not self._is_video:
            for image in list(made.iterdir()):
                replace(image, made / self._image_name(int(image.name)))
            made = made if self.is_sequence else made / self._image_name(0)
        if partial:
            path = _free_name(path, PARTIAL, is_folder=self.is_sequence)
        elif not self.is_sequence and not overwrite and os.path.lexists(path):
            path = _free_name(path, ".new", is_folder=False)  # Another program made it meanwhile.
        sync(made)
        if path.is_dir():
            for image in made.iterdir():
                replace(image, path / image.name)
            sync(path)
        else:
            replace(made, path)
        sync(path.parent)
        return path

    def existing(self) -> list[Path]:
        """The files that the output would replace or mix with."""
        if self.pattern is None:
            return images_in(self.path) if self.path.is_dir() else []
        if self.is_sequence:
            return images_like(self.pattern)
        return [self.path] if os.path.lexists(self.path) else []

    def _check_kind(self, path: Path, *, is_folder: bool) -> None:
        name, source = self.name, self._source
        if not name or not self.path.parent.is_dir():
            raise MtuError(
                f"Cannot write '{name}': its folder does not exist. Make it, or choose another -o."
            )
        if os.path.lexists(path) and not (path.is_dir() if is_folder else path.is_file()):
            raise MtuError(
                f"'{name}' is not a plain file or folder. Choose another -o, or '-' for a pipe."
            )
        if not (is_folder or self._is_video or is_image(path)):
            raise MtuError(
                f"Cannot tell a format from '{name}'. End it in {', '.join(MUXERS)} or .png."
            )
        holds_pages = path.suffix.lower() in TIFF_SUFFIXES and len(set(source.images)) == 1
        if not (self._is_video or self.is_sequence or len(source.images) == 1 or holds_pages):
            raise MtuError(
                f"'{name}' is one image. Give a folder, or a pattern such as frame_%04d.png."
            )

    def _image_name(self, index: int) -> str:
        if self.pattern is None and self._inputs:
            return self._inputs[index].stem + _image_suffix(self._inputs[0])
        if self.pattern is None:
            return f"{index + 1:06d}.png"
        if not self.is_sequence:
            return self.pattern.name
        # Film frames are known by their numbers, which seldom begin at 1.
        first = number_of(self._inputs[0]) if self._inputs and is_film(self.pattern) else None
        return numbered(self.pattern, index + (1 if first is None else first))


def _image_suffix(like: Path) -> str:
    kept = is_film(like) or like.suffix.lower() in (".png", ".tif", ".tiff")
    return like.suffix if kept else ".png"


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _free_name(path: Path, mark: str, *, is_folder: bool) -> Path:
    stem, suffix = (path.name, "") if is_folder else (path.stem, path.suffix)
    names = (
        path.with_name(f"{stem}{mark}{count if count > 1 else ''}{suffix}")
        for count in itertools.count(1)
    )
    return next(name for name in names if not os.path.lexists(name))
