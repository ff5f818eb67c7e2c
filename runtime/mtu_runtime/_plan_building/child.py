"""Calling a function in a child process, since TensorRT can abort the process that it fails in.

Unlike multiprocessing, this does not import the caller's main module again.
"""

import importlib.util
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar, cast

from .._core.errors import DeviceError, MtuError

Result = TypeVar("Result")
_STDERR = 2


def in_child(job: Callable[[], Result], doing: str) -> Result:
    """`job` must pickle. Its MtuError is raised here."""
    with tempfile.TemporaryDirectory(prefix="mtu-") as name:
        folder = Path(name)
        (folder / "job").write_bytes(pickle.dumps(job))
        status = subprocess.run(
            [sys.executable, "-P", "-m", __name__, name],
            env=_environment(folder),
            stdin=subprocess.DEVNULL,  # ours may both be carrying video
            stdout=_STDERR,
            check=False,
        ).returncode
        if status or not (folder / "outcome").exists():
            raise DeviceError(
                f"TensorRT stopped with status {status} while {doing}. Check the driver and the "
                "free memory, or try another TensorRT version."
            )
        outcome = pickle.loads((folder / "outcome").read_bytes())
    if isinstance(outcome, MtuError):
        raise outcome
    return cast(Result, outcome)


def _environment(folder: Path) -> dict[str, str]:
    """The child imports from where we do. And TensorRT-RTX's parser opens libtensorrt_rtx.so,
    which its wheel has only as .so.1."""
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    found = importlib.util.find_spec("tensorrt_rtx_libs")
    if not (found and found.origin):
        return environment
    for library in sorted(Path(found.origin).parent.glob("libtensorrt_rtx.so.*"))[:1]:
        (folder / "libtensorrt_rtx.so").symlink_to(library)
    paths = filter(None, [str(folder), os.environ.get("LD_LIBRARY_PATH")])
    return {**environment, "LD_LIBRARY_PATH": os.pathsep.join(paths)}


def _main(folder: Path) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Python's handler would wait for TensorRT
    warnings.simplefilter("ignore")  # the parent meets the same cache, and warns of it once
    try:
        outcome = pickle.loads((folder / "job").read_bytes())()
    except MtuError as error:
        outcome = error
    except MemoryError:
        outcome = DeviceError("Out of memory. Close other programs, or use smaller frames.")
    (folder / "outcome").write_bytes(pickle.dumps(outcome))
    sys.stderr.flush()
    os._exit(0)  # TensorRT's registry would call into Python plugins after the interpreter has gone


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
