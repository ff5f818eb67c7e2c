"""The passes between frames and the model's planes, from runtime/cpp/common/conversion.h."""

import ctypes
from ctypes import byref, c_int, c_void_p

from .frame_options import RawFrameOptions
from .frames import FrameForm, RawFrame
from .library import library


class FrameJob(ctypes.Structure):
    """FrameJob in runtime/cpp/common/frame_passes.h."""

    _fields_ = (
        ("frame", RawFrame),
        ("kept", RawFrame),
        *((name, c_void_p) for name in ("source", "less", "to")),
        *((name, c_int) for name in ("kind", "columns", "rows", "small_width", "small_height")),
        ("strength", ctypes.c_float),
    )


class _Jobs(ctypes.Structure):
    _fields_ = (("jobs", FrameJob * 3), ("count", c_int))


class Conversion(ctypes.Structure):
    """Plans the jobs for a stream's frames. The addresses may be the host's or a GPU's."""

    _fields_ = (("like", RawFrame), ("frame_options", RawFrameOptions), ("overlapping", c_int))

    def __init__(self, form: FrameForm, *, overlapping: bool) -> None:
        frame_options = RawFrameOptions(form.frame_options.scale, form.frame_options.strength)
        super().__init__(form.at(0), frame_options, overlapping)

    @property
    def workspace_bytes(self) -> int:
        size = ctypes.c_int64()
        library().mtu_conversion_bytes(byref(self), byref(size))
        return size.value

    def inward(self, frame: RawFrame, slot: int, planes: int, workspace: int) -> list[FrameJob]:
        return self._plan("mtu_plan_inward", frame, slot, planes, workspace)

    def outward(
        self, frame: RawFrame, slot: int, planes: int, restored: int, workspace: int
    ) -> list[FrameJob]:
        return self._plan("mtu_plan_outward", frame, slot, planes, restored, workspace)

    def _plan(self, function: str, frame: RawFrame, slot: int, *addresses: int) -> list[FrameJob]:
        planned = _Jobs()
        getattr(library(), function)(
            byref(self), byref(frame), slot, *map(c_void_p, addresses), byref(planned)
        )
        return list(planned.jobs[: planned.count])


def inspection_job(frame: RawFrame, inspection: int) -> FrameJob:
    job = FrameJob()
    library().mtu_plan_inspection(byref(frame), c_void_p(inspection), byref(job))
    return job


def run_on_host(jobs: list[FrameJob]) -> None:
    library().mtu_run_on_host(byref(_Jobs(tuple(jobs), len(jobs))))
