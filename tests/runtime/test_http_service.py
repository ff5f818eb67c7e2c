"""examples/http_service.py, on loopback."""

import runpy
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection

import cv2
import pytest

from mtu_runtime import Engine, Session
from support.models import panning
from support.tools import ROOT

EXAMPLE = ROOT / "examples" / "http_service.py"
OPEN = "/streams?width=48&height=36"


def ask(port, method, path, body=None):
    with closing(HTTPConnection("127.0.0.1", port, timeout=300)) as connection:
        connection.request(method, path, body)
        reply = connection.getresponse()
        return reply.status, reply.getheader("Location") or reply.read()


@pytest.fixture
def service(small_onnx):
    with Engine(small_onnx, device="cpu", threads=1) as engine:
        service = runpy.run_path(str(EXAMPLE))["Service"](engine, 0, 2, 600)
        threading.Thread(target=service.serve_forever, args=[0.01]).start()
        with service:
            yield service
            service.shutdown()


@pytest.mark.slow
def test_streams_at_once_each_get_what_a_session_gives(small_onnx):
    clips = {
        "rgb": panning(6),
        "i420": [cv2.cvtColor(f, cv2.COLOR_RGB2YUV_I420) for f in panning(6, photo="coffee")],
    }
    in_step = threading.Barrier(len(clips), timeout=300)

    def served(layout):
        _, path = ask(port, "POST", f"{OPEN}&layout={layout}")
        replies = []
        for frame in clips[layout]:
            in_step.wait()
            replies.append(ask(port, "POST", path, frame.tobytes())[1])
        return b"".join([*replies, ask(port, "DELETE", path)[1]])

    command = [sys.executable, EXAMPLE, small_onnx, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
        try:
            port = int(server.stdout.readline().rpartition(b":")[2])
            with ThreadPoolExecutor() as pool:
                results = dict(zip(clips, pool.map(served, clips), strict=True))
        finally:
            server.kill()
    for layout, frames in clips.items():
        with Session(small_onnx, layout=layout) as session:
            assert results[layout] == b"".join(f.tobytes() for f in session.process(frames))


@pytest.mark.parametrize(
    "query", ["", "width=8&height=x", "width=8&height=4097", "width=7&height=8&layout=nv12"]
)
def test_a_bad_size_is_refused(service, query):
    status, message = ask(service.server_port, "POST", f"/streams?{query}")
    assert status == 400 and b"from 1 to 4096" in message and not service.streams


def test_a_frame_of_the_wrong_length_costs_only_its_own_request(service):
    port, frame = service.server_port, panning(1)[0].tobytes()
    _, path = ask(port, "POST", OPEN)
    assert ask(port, "POST", path, frame) == (200, b"")
    status, message = ask(port, "POST", path, frame[:9])
    assert status == 400 and f"Send {len(frame)} bytes".encode() in message
    with service.using(path):
        assert ask(port, "DELETE", path)[0] == 409
    assert len(ask(port, "DELETE", path)[1]) == len(frame)
    assert ask(port, "DELETE", path)[0] == 404


def test_streams_are_limited_and_idle_ones_make_room(service):
    port = service.server_port
    (_, idle), (_, busy), (status, _) = (ask(port, "POST", OPEN) for _ in range(3))
    assert status == 503
    with service.using(busy):
        for stream in service.streams.values():
            stream.last_used -= 601
        service.service_actions()
    assert [*service.streams] == [busy]
    assert ask(port, "DELETE", idle)[0] == 404 and ask(port, "POST", OPEN)[0] == 201
