"""Where the output goes, under a temporary name until it is complete."""

import itertools
import os
import secrets
import shutil
import sys
from collections.abc import Iterable
from pathlib import Path

from .._errors import MtuError
from .encoders import Quality
from .image_names import images_in, images_like, is_image, is_numbered, numbered
from .image_sink import ImageSink
from .image_source import ImageSource
from .muxing import MUXERS
from .opening import PIPE
from .source import Source
from .video_sink import VideoSink


def default_output(source: Source, quality: Quality) -> str:
    if not source.files:
        return PIPE
    path = Path(source.name)
    if isinstance(source, ImageSource):
        if source.files == [path]:
            return str(path.with_name(f"{path.stem}.deblurred{_image_suffix(path)}"))
        return f"{(path if path.is_dir() else path.parent).resolve()}.deblurred{os.sep}"
    muxer = MUXERS.get(path.suffix.lower())
    keeps = muxer and (muxer in ("mp4", "mov") or not quality.codec)
    if muxer == "webm" and source.aspect not in (None, 1):  # VP9 there would lose it
        keeps = False
    return str(path.with_name(f"{path.stem}.deblurred{path.suffix if keeps else '.mkv'}"))


class Destination:
    def __init__(
        self, name: str, source: Source, protected: Iterable[Path], *, overwrite: bool
    ) -> None:
        self.name, self._source, self._overwrite = name, source, overwrite
        self._temporary: Path | None = None
        self._muxer: str | None = "yuv4mpegpipe"
        if name == PIPE:
            if sys.stdout.isatty():
                raise MtuError(
                    "The output is '-', but stdout is a terminal. Pipe it on, or give -o a file."
                )
            return
        path = Path(os.path.realpath(name)) if os.path.islink(name) else Path(name).absolute()
        is_folder = name.endswith(os.sep) or path.is_dir() or not Path(name).suffix
        self._muxer = None if is_folder else MUXERS.get(Path(name).suffix.lower())
        self._is_sequence = is_folder or is_numbered(path)
        self._path = path if is_folder or not self._is_sequence else path.parent
        self._pattern = None if is_folder else path
        self._check_kind(path, is_folder=is_folder)
        if is_folder:
            existing = images_in(path) if path.is_dir() else []
        else:
            existing = images_like(path) if self._is_sequence else [path] * os.path.lexists(path)
        inputs = {_identity(file) for file in (*source.files, *protected) if file.exists()}
        if any(_identity(file) in inputs for file in existing):
            raise MtuError(f"'{name}' would overwrite the input. Choose another -o.")
        if existing and not overwrite:
            raise MtuError(f"'{name}' exists. Choose another -o, or pass --overwrite.")
        home = self._path if self._path.is_dir() else self._path.parent
        self._temporary = home / f".mtu-{secrets.token_hex(6)}.tmp"

    def open(self, quality: Quality, *, compare: bool) -> VideoSink | ImageSink:
        if self._muxer:
            return VideoSink(self._temporary, self._muxer, self._source, quality, compare=compare)
        assert self._temporary
        self._temporary.mkdir()
        return ImageSink(self._temporary, self._image_name, self._source, quality, compare=compare)

    def commit(self, *, partial: bool) -> str:
        """Give the output its name, and return that name."""
        if self._temporary is None:
            return self.name
        made, path = self._temporary, self._path
        if not self._muxer and not self._is_sequence:
            made = made / self._image_name(0)
        if partial:
            path = _free_name(path, ".partial", is_folder=self._is_sequence)
        elif not self._is_sequence and not self._overwrite and os.path.lexists(path):
            path = _free_name(path, ".new", is_folder=False)  # it appeared while we worked
        if made.is_file():
            with made.open("rb") as file:
                os.fsync(file.fileno())
        if path.is_dir():
            for image in made.iterdir():
                image.replace(path / image.name)
        else:
            made.replace(path)
        self.discard()
        return self.name if path == self._path else str(path)

    def discard(self) -> None:
        if self._temporary and self._temporary.is_dir():
            shutil.rmtree(self._temporary)
        elif self._temporary and self._temporary.exists():
            self._temporary.unlink()

    def _check_kind(self, path: Path, *, is_folder: bool) -> None:
        name, source = self.name, self._source
        if not name or not self._path.parent.is_dir():
            raise MtuError(
                f"Cannot write '{name}': its folder does not exist. Make it, or choose another -o."
            )
        if os.path.lexists(path) and not (path.is_dir() if is_folder else path.is_file()):
            raise MtuError(
                f"'{name}' is not a plain file or folder. Choose another -o, or '-' for a pipe."
            )
        if not (is_folder or self._muxer or is_image(path)):
            raise MtuError(
                f"Cannot tell a format from '{name}'. End it in {', '.join(MUXERS)} or .png."
            )
        one_image = isinstance(source, ImageSource) and len(source.chosen) == 1
        if not (self._muxer or self._is_sequence or one_image):
            raise MtuError(
                f"'{name}' is one image. Give a folder, or a pattern such as frame_%04d.png."
            )
        chosen = source.chosen if isinstance(source, ImageSource) else []
        self._stems = (
            [file.stem for file in chosen] if len({f.stem for f in chosen}) == len(chosen) else []
        )

    def _image_name(self, index: int) -> str:
        if self._pattern:
            return numbered(self._pattern, index + 1) if self._is_sequence else self._pattern.name
        if self._stems:
            return self._stems[index] + _image_suffix(self._source.files[0])
        return f"{index + 1:06d}.png"


def _image_suffix(like: Path) -> str:
    return like.suffix if like.suffix.lower() in (".png", ".tif", ".tiff") else ".png"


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
