"""Failures that lie with the machine. Building another kind of plan would not get past them."""

from .._core.errors import DeviceError


class MachineError(DeviceError):
    """The GPU or the host could not do the work, as when it is out of memory."""


class NotTriedError(MachineError):
    """The work never had its chance, as when the GPU was taken. It is not remembered."""


def out_of_memory() -> MachineError:
    return MachineError("The GPU is out of memory. Use smaller frames, fewer sessions, or FP16.")


def gpu_is_taken() -> NotTriedError:
    return NotTriedError(
        "The GPU is in exclusive-process mode, and is taken. Stop the other program that uses it. "
        "A new plan is built in a child process, so if it is this program that holds the GPU, "
        "fill the cache first with mtu-bench --size, or use a plan from mtu-export."
    )
