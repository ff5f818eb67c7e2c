"""Telling the owner of an AMD, Intel or Apple GPU that WebGPU could use it."""

import os
import platform
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from .._core.cache import CacheFile
from .._core.console import notice

_MAKER_OF_PCI_VENDOR = {0x1002: "AMD", 0x8086: "Intel"}
_PCI_DISPLAY_CLASS = "0x03"
_WINDOWS_ADAPTERS = r"SYSTEM\CurrentControlSet\Control\Class\{4d36e968-e325-11ce-bfc1-08002be10318}"


def suggest_webgpu() -> None:
    """Print the suggestion if it applies, and remember in the cache that it has been made."""
    if maker := other_gpu_maker():
        told = CacheFile("notice", "webgpu", maker)
        if told.read() is None:
            notice(
                f"This runs on the CPU, and the machine has an {maker} GPU. --device webgpu can "
                "use it, with mtu-deblur's [webgpu] extra. Compare the two with mtu-bench."
            )
            told.write(b"")


def other_gpu_maker() -> str | None:
    if sys.platform == "darwin" and platform.machine() == "arm64":
        return "Apple"
    vendors = set(_display_vendors())
    return next((name for vendor, name in _MAKER_OF_PCI_VENDOR.items() if vendor in vendors), None)


def _display_vendors() -> Iterator[int]:
    """The PCI vendor of each display adapter."""
    if sys.platform == "win32":
        import winreg

        for index in range(16):
            name = rf"{_WINDOWS_ADAPTERS}\{index:04}"
            with suppress(OSError), winreg.OpenKey(winreg.HKEY_LOCAL_MACHINE, name) as key:
                identity = str(winreg.QueryValueEx(key, "MatchingDeviceId")[0])
                if found := re.search(r"ven_([0-9a-f]{4})", identity, re.IGNORECASE):
                    yield int(found[1], 16)
    # As in the C++, MTU_SYSTEM_ROOT lets a test stand in for /sys.
    for device in Path(os.environ.get("MTU_SYSTEM_ROOT", "/"), "sys/bus/pci/devices").glob("*"):
        with suppress(OSError, ValueError):
            if (device / "class").read_text().startswith(_PCI_DISPLAY_CLASS):
                yield int((device / "vendor").read_text(), 16)
