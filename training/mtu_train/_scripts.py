"""The console scripts of this package."""

from functools import partial

from mtu_runtime.internal.commands import launch
from mtu_video.internal import is_image

train = partial(launch, "mtu_train._commands.train", "train", is_image)
evaluate = partial(launch, "mtu_train._commands.evaluate", "evaluate", is_image, extra="eval")
