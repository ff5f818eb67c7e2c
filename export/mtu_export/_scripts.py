"""The console scripts of this package."""

from functools import partial

from mtu_runtime.internal.commands import launch
from mtu_video.internal import is_image

export = partial(launch, "mtu_export._exporting.command", "export", is_image)
check = partial(launch, "mtu_export._checking.command", "check", is_image)
