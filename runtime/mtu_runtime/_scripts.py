"""The console scripts of this package."""

from functools import partial

from ._commands.launching import launch

bench = partial(launch, "mtu_runtime._commands.bench", "bench")
