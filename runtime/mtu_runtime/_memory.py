"""How much memory this process can still take, so that a job is refused rather than killed."""

import re
import resource
from pathlib import Path

_CGROUP_FILES = (
    ("/sys/fs/cgroup", "memory.max", "memory.current"),
    ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes"),
)


def _number(path: str, label: str = "") -> int | None:
    try:
        found = re.search(rf"^{label}\s*(\d+)( kB)?", Path(path).read_text(), re.MULTILINE)
    except OSError:
        return None
    return int(found[1]) * (1024 if found[2] else 1) if found else None


def free_memory() -> int | None:
    """The least that the machine, the container and `ulimit -v` allow, where the system tells."""
    bounds = [_number("/proc/meminfo", "MemAvailable:")]
    for folder, limit_name, used_name in _CGROUP_FILES:
        limit, used = _number(f"{folder}/{limit_name}"), _number(f"{folder}/{used_name}")
        if limit and used:
            cached = (
                _number(f"{folder}/memory.stat", f"{age}_file ") for age in ("active", "inactive")
            )
            bounds.append(limit - used + sum(size or 0 for size in cached))
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        bounds.append(address_space - (_number("/proc/self/status", "VmSize:") or 0))
    return min((bound for bound in bounds if bound is not None), default=None)


def peak_memory() -> int:
    # getrusage would count what the parent process held when it started this one.
    return (
        _number("/proc/self/status", "VmHWM:") or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    )
