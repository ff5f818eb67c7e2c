"""From the names on the command line to a model, and the videos to restore."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePath

from mtu_runtime import MtuError
from mtu_runtime.internal.files import is_plan
from mtu_runtime.internal.messages import notice
from mtu_runtime.internal.system import SEPARATORS

from .._jobs.progress import SUFFIX
from .._metadata.tags import OUR_NAME
from .._read.demuxing import open_container
from .._read.image_names import images_in, is_image, natural_order
from .._read.opening import PIPE
from .._read.source import Source
from .._read.urls import is_url, shown
from .._write.destination import MARK, PARTIAL, default_output, default_suffix
from .._write.encoders import Quality
from .._write.muxing import MUXERS

_MODEL_SUFFIXES = {".onnx", ".safetensors", ".pytorch", ".pt", ".pth"}
_VIDEO_SUFFIXES = {
    *MUXERS,
    *(".3g2", ".3gp", ".asf", ".av1", ".dav", ".divx", ".dv", ".f4v", ".ivf", ".m2t", ".m2v"),
    *(".mod", ".mpeg", ".mpg", ".mxf", ".ogv", ".qt", ".rm", ".rmvb", ".tod", ".vob", ".vro"),
    *(".wmv", ".wtv", ".h264", ".264", ".h265", ".265", ".hevc", ".mjpeg", ".insv", ".360"),
}


@dataclass(frozen=True)
class BatchInput:
    """One input of a batch. Its output's name is `stem`, with a suffix that suits the input."""

    name: str
    stem: Path
    has_namesake: bool  # Namesakes such as a.vob and a.mpg would both become a.mkv.

    def output_for(self, source: Source, quality: Quality) -> str:
        if source.images:
            suffix = default_output(source, quality).rpartition(MARK)[2]
            return f"{self.stem}{suffix}"
        own, suffix = Path(self.name).suffix, default_suffix(source, quality)
        kept = own if self.has_namesake and suffix != own else ""
        mark = MARK if self.stem.name.endswith(MARK) else ""
        return f"{str(self.stem).removesuffix(MARK)}{kept}{mark}{suffix}"


def split_model(names: list[str]) -> tuple[Path | None, list[str]]:
    if is_url(names[0]) or not _is_model(Path(names[0])):
        return None, names
    if len(names) == 1:
        raise MtuError(f"'{names[0]}' is a model. Name a video after it.")
    return Path(names[0]), names[1:]


def is_batch(names: list[str]) -> bool:
    return len(names) > 1 or _holds_videos(Path(names[0]), tell=True)


def batch_inputs(names: list[str], folder: str | None) -> list[BatchInput]:
    """With a `folder`, the outputs lie in it as the inputs lie in the folder that they share."""
    if PIPE in (*names, folder):
        raise MtuError("A pipe carries one video. Give only one input with '-'.")
    if url := next(filter(is_url, (*names, folder or "")), None):
        raise MtuError(f"'{shown(url)}' carries one video. Give a URL a command of its own.")
    if all(is_image(Path(name)) and Path(name).is_file() for name in names):
        raise MtuError(f"Got {len(names)} images. Give their folder, or quote the pattern.")
    target = None if folder is None else _output_folder(folder)
    found: dict[Path, str] = {}
    roots = []
    for name in names:
        path = Path(os.path.abspath(name))
        is_tree = _holds_videos(path, tell=len(names) > 1)
        roots.append(path if is_tree else path.parent)
        for video in _videos_under(Path(name), target) if is_tree else [name]:
            found.setdefault(Path(os.path.abspath(video)), str(video))
    shared = shared_folders(roots)
    if target and [target.resolve()] == [Path(root).resolve() for root in shared.values()]:
        target = None
    stems = Counter(path.with_suffix("") for path in found)
    inputs = []
    for path, name in found.items():
        stem = Path(name if path.is_file() else path)
        stem = target / mirrored(path, shared) if target else stem
        is_pattern = is_image(path) and not path.exists()
        stem = stem.parent if is_pattern else stem if path.is_dir() else stem.with_suffix("")
        stem = stem if target else stem.with_name(stem.name + MARK)
        inputs.append(BatchInput(name, stem, stems[path.with_suffix("")] > 1))
    return inputs


def shared_folders(folders: Sequence[PurePath]) -> dict[PurePath, PurePath]:
    """For each drive, the deepest folder that holds all the folders on it."""
    shared: dict[PurePath, PurePath] = {}
    for folder in folders:
        drive = type(folder)(folder.drive)
        so_far = shared.get(drive, folder)
        shared[drive] = next(up for up in (so_far, *so_far.parents) if folder.is_relative_to(up))
    return shared


def mirrored(path: PurePath, shared: dict[PurePath, PurePath]) -> PurePath:
    """An input's place in the output folder. Two Windows drives each get a folder there."""
    place = path.relative_to(shared[type(path)(path.drive)])
    if len(shared) == 1:
        return place
    return type(path)(*re.findall(r"[^\\/:?]+", path.drive), place)


def is_our_output(name: str) -> bool:
    """Whether mtu-run made this, by its name or by the tag that we give the video."""
    path = Path(name)
    marks = path.suffixes if path.is_dir() else path.suffixes[:-1]
    if MARK in marks:
        return True
    with suppress(MtuError):
        if path.is_file() and not is_image(path):
            with open_container(path) as video:
                tags = (item for stream in video.streams.video for item in stream.metadata.items())
                return any(k.lower() == "encoder" and v.startswith(OUR_NAME) for k, v in tags) or (
                    any(mark.startswith(PARTIAL) for mark in marks) and _has_progress(path)
                )
    return False


def _has_progress(partial: Path) -> bool:
    whole = partial.name.rpartition(PARTIAL)[0] + partial.suffix
    return partial.with_name(whole + SUFFIX).is_dir()


def _is_model(path: Path) -> bool:
    """The content decides. The name counts only for a file that is neither model nor video."""
    is_named_so = is_plan(path) or path.suffix.lower() in _MODEL_SUFFIXES
    if not path.is_file():
        return is_named_so
    with suppress(OSError), path.open("rb") as file:
        head = file.read(4)
        # ONNX begins with its version and then its producer or graph; a plan, with its magic.
        if (head[:1] == b"\x08" and head[2:3] in (b"\x12", b"\x1a", b"\x3a")) or head == b"ftrt":
            return True
    if is_named_so:
        with suppress(MtuError), open_container(path) as video:
            return not any(stream.codec_context and stream.width for stream in video.streams.video)
    return is_named_so


def _holds_videos(folder: Path, *, tell: bool) -> bool:
    """A folder with more images than videos is a sequence of images."""
    if not folder.is_dir():
        return False
    images, videos = len(images_in(folder)), sum(1 for _ in _videos_under(folder, None))
    if tell and videos and images > videos:
        notice(f"'{folder}' is taken as {images} frames. To restore its videos, name them.")
    return videos > 0 and images <= videos


def _videos_under(folder: Path, skipped: Path | None) -> Iterator[Path]:
    try:
        paths = sorted(folder.iterdir(), key=natural_order)
    except OSError as error:
        notice(f"warning: '{folder}' is left out: {error.strerror}.")
        return
    for path in paths:
        if path.name.startswith(".") or path.name.endswith(SUFFIX):
            continue
        if not path.is_dir():
            if path.suffix.lower() in _VIDEO_SUFFIXES and path.is_file():
                yield path
        elif not (path.is_symlink() or (skipped and path.resolve() == skipped.resolve())):
            yield from _videos_under(path, skipped)


def _output_folder(name: str) -> Path:
    folder = Path(name)
    looks_like_file = folder.suffix.lower() in MUXERS or is_image(folder)
    if not folder.is_dir() and (
        os.path.lexists(folder) or (looks_like_file and not name.endswith(SEPARATORS))
    ):
        raise MtuError(f"There are several videos, so -o must name a folder, not '{name}'.")
    if not name or not folder.absolute().parent.is_dir():
        raise MtuError(
            f"Cannot write '{name}': its folder does not exist. Make it, or choose another -o."
        )
    return folder
