"""The passes between frames and the model's planes: runtime/cpp/common/frames/conversion.h."""

from typing import Any

from .declarations import FrameJob, FrameJobs, Questions, RawConversion, RawPixels
from .frames import FrameForm
from .library import check, library


class Conversion:
    """Lists the jobs that convert a stream's frames. The addresses may be the host's or a GPU's.

    `overlapping` says whether a frame may go in while an earlier one is still coming out.
    """

    def __init__(self, form: FrameForm, *, overlapping: bool) -> None:
        self.raw = RawConversion(form.at(0), form.scale, form.keeps_grey, overlapping)

    @property
    def workspace_bytes(self) -> int:
        return int(library().mtu_conversion_bytes(self.raw))

    def inward(self, frame: RawPixels, slot: int, planes: int, workspace: int) -> list[FrameJob]:
        return _listed(library().mtu_inward_jobs, self.raw, frame, slot, planes, workspace)

    def inspect(
        self, frame: RawPixels, questions: Questions, inspection: int, workspace: int
    ) -> list[FrameJob]:
        arguments = frame, questions, inspection, workspace
        return _listed(library().mtu_inspection_jobs, self.raw, *arguments)

    def outward(
        self,
        frame: RawPixels,
        slot: int,
        planes: int,
        restored: int,
        strength: float,
        workspace: int,
    ) -> list[FrameJob]:
        arguments = frame, slot, planes, restored, strength, workspace
        return _listed(library().mtu_outward_jobs, self.raw, *arguments)


def run_on_host(jobs: list[FrameJob]) -> None:
    check(library().mtu_run_on_host(FrameJobs(tuple(jobs), len(jobs))))


def copy_on_host(source: RawPixels, target: RawPixels) -> None:
    run_on_host(_listed(library().mtu_copy_jobs, source, target))


def _listed(native_function: Any, *arguments: Any) -> list[FrameJob]:
    found = FrameJobs()
    native_function(*arguments, found)
    return list(found.jobs[: found.count])
