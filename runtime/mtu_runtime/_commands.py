"""The console scripts. Each loads its command late, so that a missing extra gets a clear error."""

import importlib
import sys
from functools import partial

from ._console import INTERRUPTED, notice, run_command

_EXTRA_MODULES = {"torch", "onnx", "safetensors", "cv2"}


def _launch(module: str, function: str) -> None:
    try:
        command = getattr(importlib.import_module(module), function)
    except ModuleNotFoundError as error:
        if error.name not in _EXTRA_MODULES:
            raise
        notice(
            f"error: This command needs {error.name}. Install mtu-deblur with its [export] extra."
        )
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    run_command(command)


run = partial(_launch, "mtu_runtime._run_command", "run")
bench = partial(_launch, "mtu_runtime._bench_command", "bench")
export = partial(_launch, "mtu_export._export_command", "export")
check = partial(_launch, "mtu_export._check_command", "check")
train = partial(_launch, "mtu_train._train_command", "train")
evaluate = partial(_launch, "mtu_train._eval_command", "evaluate")
