"""The console scripts of this package."""

from functools import partial

from mtu_runtime.internal.commands import launch

from ._read.image_names import is_image

run = partial(launch, "mtu_video._command.run", "run", is_image)
