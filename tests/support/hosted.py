"""hosted.py SCENARIO LANGUAGE MODEL: what a service might do, in a process of its own."""

import os
import resource
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np

from mtu_runtime import DeviceError, MtuError
from support.libraries import engine_class, pushed, restored

CLIP = np.random.default_rng(0).integers(0, 256, (4, 24, 32, 3), np.uint8)


def status(name):
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith(name)).split()[1])


def in_child(work):
    """The child ends through the interpreter's own exit, as a worker does."""
    if child := os.fork():
        assert os.waitpid(child, 0)[1] == 0
        return
    signal.alarm(60)
    work()
    sys.exit(0)


def fork(load):
    engine = load(threads=3)
    expected = restored(engine, CLIP)
    in_child(engine.close)
    unused, finished, under_way = (engine.session() for _ in range(3))
    pushed(finished, CLIP)
    under_way.push(CLIP[0])

    def close():
        for each in (unused, finished, under_way, engine):
            each.close()

    def use():
        try:
            under_way.push(CLIP[1])
        except MtuError as error:
            print(error, flush=True)
        under_way.reset()
        for session in (unused, finished, under_way, engine.session()):
            assert np.array_equal(pushed(session, CLIP), expected)
        close()

    for work in (lambda: None, close, use):
        in_child(work)
    assert np.array_equal(pushed(under_way, CLIP[1:]), expected)
    close()


def fork_during_steps(load):
    engine, stop = load(threads=2), threading.Event()
    expected, busy = restored(engine, CLIP), engine.session()

    def work():
        while not stop.is_set():
            busy.push(np.zeros((200, 200, 3), np.uint8))

    def use():
        busy.close()
        assert np.array_equal(restored(engine, CLIP), expected)
        engine.close()

    thread = threading.Thread(target=work)
    thread.start()
    for _ in range(3):
        stop.wait(0.1)
        in_child(use)
    stop.set()
    thread.join()


def give_back(load):
    engine = load(threads=1)
    restored(engine, CLIP)
    before = status("VmRSS")
    for _ in range(2):  # malloc keeps more once it has seen large blocks freed
        sessions = [engine.session(), engine.session()]
        for session in sessions:
            pushed(session, np.zeros((1, 480, 640, 3), np.uint8))
        held = status("VmRSS")
        for session in sessions:
            session.close()
    print(held - before, status("VmRSS") - before)


def limit_address_space(load):
    engine = load(threads=1)
    limit = status("VmSize") + 300_000_000
    resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    try:
        engine.session().push(np.zeros((2160, 3840, 3), np.uint8))
    except DeviceError as error:
        print(error)
    restored(engine, CLIP)


def fill_container(load):
    """The stand-in for the cgroup shows this process's real use."""
    engine, sessions = load(threads=1), []
    restored(engine, CLIP)
    before, frame = status("VmRSS"), np.zeros((480, 640, 3), np.uint8)
    usage = Path(os.environ["MTU_SYSTEM_ROOT"], "sys/fs/cgroup/memory.current")
    with suppress(DeviceError):
        while len(sessions) < 20:
            sessions.append(engine.session())
            for _ in range(3 if len(sessions) == 2 else 1):  # a step, while the use is shown
                sessions[-1].push(frame)
            usage.write_text(str(status("VmRSS") - before))
    with ThreadPoolExecutor(len(sessions)) as pool:
        done = sum(pool.map(lambda session: bool(session.flush()), sessions))
    print(done, status("VmHWM") - before)


def threads(load):
    def tasks():
        return {int(task) for task in os.listdir("/proc/self/task")}

    before, engine = tasks(), load()
    restored(engine, CLIP)
    print(len(tasks() - before))
    assert all(os.sched_getaffinity(task) <= os.sched_getaffinity(0) for task in tasks())


if __name__ == "__main__":
    scenario, language, model = sys.argv[1:]
    globals()[scenario](lambda **options: engine_class(language)(model, **options))
