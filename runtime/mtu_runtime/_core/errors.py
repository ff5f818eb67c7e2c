"""The exceptions of every mtu-deblur package, and the wording that their messages share."""


class MtuError(Exception):
    """A problem that the caller can mend. The message names the cause and the remedy."""


class ModelError(MtuError):
    """A model or checkpoint cannot be read, built or run."""


class FrameError(MtuError, ValueError):
    """A frame was refused. Its stream is as it was before the call."""


class DeviceError(MtuError):
    """The device is missing, has failed, or is out of memory."""


def listed(names: list[str]) -> str:
    """Join names as a sentence would: "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
