"""Servers on loopback, and footage whose frames show their own numbers."""

import socket
import subprocess
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import av
import numpy as np

from .media import write_frames
from .tools import missing, need_program

HOST, RATE, STEP = "127.0.0.1", 20, 3
PATIENT = ("--max-delay", 60, "--timeout", 60)  # No machine is slow enough to drop a frame then.
SYSTEM_PYTHON = "/usr/bin/python3"


def numbered(path, count, *options, size=(64, 48), sound=("-c:a", "aac")):
    """Flat frames, each STEP brighter than the last, with a keyframe in every ten."""
    frames = [np.full((*size[::-1], 3), STEP * (n % 80), np.uint8) for n in range(count)]
    tone = ("-f", "lavfi", "-i", f"sine=d={count / RATE}:r=16000", *sound) if sound else ()
    timing = ("-vf", f"settb=1/{RATE},setpts=N", "-r", RATE, "-g", 10, "-pix_fmt", "yuv420p")
    return Path(write_frames(path, frames, *tone, *timing, "-c:v", "libx264", "-qp", 4, *options))


def shown(path):
    """The time and the number of each frame."""
    with av.open(str(path)) as file:
        return [
            (frame.time, round(np.median(frame.to_ndarray(format="gray")) / STEP))
            for frame in file.decode(video=0)
        ]


def assert_true_times(frames):
    errors = [time - number / RATE for time, number in frames]
    assert len(frames) > 1 and np.ptp(errors) < 0.003, frames


def sound_times(path):
    """The start and the end of each decoded piece of the sound."""
    with av.open(str(path)) as file:
        return [(f.time, f.time + f.samples / f.sample_rate) for f in file.decode(audio=0)]


def gaps_in_sound(path):
    times = np.array(sound_times(path))
    return [gap for gap in times[1:, 0] - times[:-1, 1] if abs(gap) > 0.01]


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(type=kind) as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


def wait_for(is_met, seconds=120):
    deadline = time.monotonic() + seconds
    while not is_met():
        assert time.monotonic() < deadline
        time.sleep(0.2)


def is_listening(port):
    """By the system's table, since a trial would use up ffmpeg's only connection."""
    return f":{port:04X} 00000000:0000 0A" in Path("/proc/net/tcp").read_text()


class Server:
    """Gives each connection to the next of `scripts`, and then stops listening.

    A script is bytes to send, or a function of the socket.
    """

    def __init__(self, *scripts):
        self._listener = socket.socket()
        self._listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 14)
        self._listener.bind((HOST, 0))
        self._listener.listen()
        self.port = self._listener.getsockname()[1]
        self.address, self.connections = f"{HOST}:{self.port}", 0
        self.ended = threading.Event()
        self._thread = threading.Thread(target=self._serve, args=[scripts], daemon=True)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.ended.set()
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._thread.join(60)

    def _serve(self, scripts):
        with self._listener, suppress(OSError):
            for script in scripts:
                with self._listener.accept()[0] as connection, suppress(OSError):
                    self.connections += 1
                    script(connection) if callable(script) else connection.sendall(script)


def saving_to(path):
    def save(connection):
        Path(path).write_bytes(connection.makefile("rb").read())

    return save


@contextmanager
def running(*command, **options):
    options.setdefault("stdin", subprocess.DEVNULL)
    with subprocess.Popen([*map(str, command)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def ffmpeg_server(port, *arguments):
    with running(need_program("ffmpeg"), "-v", "fatal", "-y", *arguments) as process:
        wait_for(lambda: is_listening(port))
        yield process


@contextmanager
def rtsp_server(video, user, password, port=0):
    """Gives the port."""
    if not (Path(SYSTEM_PYTHON).exists() and any(Path("/usr/lib").glob("*/*/GstRtspServer-*"))):
        missing("GStreamer's RTSP server")
    script = Path(__file__).with_name("rtsp_server.py")
    arguments = port, Path(video).absolute(), user, password
    with running(SYSTEM_PYTHON, "-I", script, *arguments, stdout=subprocess.PIPE) as process:
        yield int(process.stdout.readline())
