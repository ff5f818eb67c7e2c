"""Ctrl-C, `kill` and a closed terminal ask a run to stop, so that it can save its work."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from mtu_runtime.internal.system import HANG_UP


@contextmanager
def stopping() -> Iterator[threading.Event]:
    stop, numbers = threading.Event(), [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(HANG_UP) != signal.SIG_IGN:  # as it is under nohup
        numbers.append(HANG_UP)
    before = {number: signal.signal(number, lambda *_: stop.set()) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
