"""The passes between frames and the model's planes: runtime/cpp/common/frames/conversion.h."""

from .declarations import FrameJob, FrameJobs, RawConversion, RawFrame, RawFrameOptions
from .frames import FrameForm
from .library import library


class Conversion:
    """Lists the jobs that convert a stream's frames. The addresses may be the host's or a GPU's.

    `overlapping` says whether a frame may go in while an earlier one is still coming out.
    """

    def __init__(self, form: FrameForm, *, overlapping: bool) -> None:
        frame_options = RawFrameOptions(form.frame_options.scale, form.frame_options.strength)
        self.raw = RawConversion(form.at(0), frame_options, overlapping)

    @property
    def workspace_bytes(self) -> int:
        return int(library().mtu_conversion_bytes(self.raw))

    def inward(self, frame: RawFrame, slot: int, planes: int, workspace: int) -> list[FrameJob]:
        found = FrameJobs()
        library().mtu_inward_jobs(self.raw, frame, slot, planes, workspace, found)
        return list(found.jobs[: found.count])

    def outward(
        self, frame: RawFrame, slot: int, planes: int, restored: int, workspace: int
    ) -> list[FrameJob]:
        found = FrameJobs()
        library().mtu_outward_jobs(self.raw, frame, slot, planes, restored, workspace, found)
        return list(found.jobs[: found.count])


def inspection_job(frame: RawFrame, inspection: int) -> FrameJob:
    """The job that makes the thumbnail of a frame on the GPU, and checks its values."""
    job = FrameJob()
    library().mtu_inspection_job(frame, inspection, job)
    return job


def run_on_host(jobs: list[FrameJob]) -> None:
    library().mtu_run_on_host(FrameJobs(tuple(jobs), len(jobs)))
