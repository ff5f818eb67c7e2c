"""The console scripts of this package."""

from functools import partial

from mtu_runtime.internal.commands import launch
from mtu_video.internal import is_image

train = partial(launch, "mtu_train._train_command", "train", is_image)
evaluate = partial(launch, "mtu_train._eval_command", "evaluate", is_image)
