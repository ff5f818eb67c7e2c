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
from .._core.progress import with_this_display
from .._cuda.faults import MachineError, NotTriedError

Result = TypeVar("Result")
_STDERR = 2
# The child imports from where we do, and not from its working folder.
_START = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import main; main(sys.argv[1])"
_STOPPED_BY_USER = {-signal.SIGINT, -signal.SIGTERM, 0xC000013A}  # the last is Ctrl-C on Windows
_KILLED = -9  # SIGKILL, which is how Linux ends a process when memory runs out


def in_child(job: Callable[[], Result], doing: str) -> Result:
    """Return what `job` returns, or raise its MtuError. The job and its result must pickle."""
    with tempfile.TemporaryDirectory(prefix="mtu-") as name:
        folder = Path(name)
        (folder / "job").write_bytes(pickle.dumps(with_this_display(job)))
        status = subprocess.run(
            [_python(), "-c", _START, name, *map(os.path.abspath, sys.path)],
            env=_environment(folder),
            stdin=subprocess.DEVNULL,  # our stdin and stdout may both be carrying video
            stdout=_STDERR,
            check=False,
        ).returncode
        if status or not (folder / "outcome").exists():
            raise _stopped(status, doing)
        outcome = pickle.loads((folder / "outcome").read_bytes())
    if isinstance(outcome, MtuError):
        raise outcome
    return cast(Result, outcome)


def _python() -> str:
    """The interpreter. In a host that embeds Python, such as uWSGI, sys.executable is the host."""
    if sys.executable and Path(sys.executable).name.lower().startswith("python"):
        return sys.executable
    names = ("bin/python{}.{}".format(*sys.version_info), "Scripts/python.exe", "python.exe")
    for prefix in (sys.exec_prefix, sys.base_exec_prefix):
        for name in names:
            if os.access(program := Path(prefix, name), os.X_OK):
                return str(program)
    raise NotTriedError(
        f"Plans are built by a Python program, and there is none in '{sys.exec_prefix}'. Set "
        "sys.executable to one, or use a plan from mtu-export."
    )


def _stopped(status: int, doing: str) -> DeviceError:
    if status in _STOPPED_BY_USER:
        return NotTriedError(f"TensorRT was interrupted while {doing}. Run it again.")
    kind = MachineError if status == _KILLED else DeviceError
    return kind(
        f"TensorRT stopped with status {status} while {doing}. Check the driver and the free "
        "memory, or try another TensorRT version."
    )


def _environment(folder: Path) -> dict[str, str]:
    """TensorRT-RTX's parser opens libtensorrt_rtx.so, which its wheel has only as .so.1."""
    environment = {**os.environ, "PYTHONSAFEPATH": "1"}
    found = importlib.util.find_spec("tensorrt_rtx_libs")
    if not (found and found.origin):
        return environment
    for library in sorted(Path(found.origin).parent.glob("libtensorrt_rtx.so.*"))[:1]:
        (folder / "libtensorrt_rtx.so").symlink_to(library)
    paths = filter(None, [str(folder), os.environ.get("LD_LIBRARY_PATH")])
    return {**environment, "LD_LIBRARY_PATH": os.pathsep.join(paths)}


def main(folder_name: str) -> None:
    """The child's side of in_child."""
    folder = Path(folder_name)
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Python's handler would wait for TensorRT
    warnings.simplefilter("ignore")  # the parent meets the same cache, and warns of it once
    try:
        outcome = pickle.loads((folder / "job").read_bytes())()
    except MtuError as error:
        outcome = error
    except MemoryError:
        outcome = MachineError("Out of memory. Close other programs, or use smaller frames.")
    (folder / "outcome").write_bytes(pickle.dumps(outcome))
    sys.stderr.flush()
    os._exit(0)  # TensorRT's registry would call into Python plugins after the interpreter has gone
