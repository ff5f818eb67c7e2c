"""The exported repository in a real Triton server, on loopback."""

import http.client
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import sysconfig
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import av
import numpy as np
import pytest

import mtu_runtime
import mtu_weights
from mtu_export._exporting.triton import write_repository
from mtu_runtime import Session
from support.media import write_frames
from support.models import panning, two_shots
from support.tools import ROOT, execute, need_folder

IDLE_SECONDS = 2
pytestmark = pytest.mark.slow


def wait_until(condition):
    for _ in range(1200):
        if condition():
            return
        time.sleep(0.1)
    pytest.fail("the server did not get there in two minutes")


def request(port, path, body=None, headers=()):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    try:
        connection.request("POST" if body else "GET", path, body, dict(headers))
        response = connection.getresponse()
        return response, response.read()
    finally:
        connection.close()


def is_live(port):
    try:
        return request(port, "/v2/health/live")[0].status == 200
    except ConnectionError:
        return False


def add_model(models, name, onnx_file, triton_idle_seconds=None, **parameters):
    write_repository(models.parent / "exported", onnx_file.read_bytes(), None)
    folder = shutil.move(models.parent / "exported" / "mtu", models / name)
    config = (folder / "config.pbtxt").read_text()
    changes = {f'"{key}", value: {{ string_value: ': f'"{v}"' for key, v in parameters.items()}
    if triton_idle_seconds:
        changes["idle_microseconds: "] = f"{triton_idle_seconds}000000"
    for before, value in changes.items():
        config, count = re.subn(rf"(?<={before})\S+", value, config)
        assert count == 1
    (folder / "config.pbtxt").write_text(config)
    # The server's Python needs an older NumPy than ours, so it cannot share our environment.
    for package in (mtu_runtime, mtu_weights):
        for place in package.__path__:
            shutil.copytree(place, folder / "1" / package.__name__, dirs_exist_ok=True)


@pytest.fixture(scope="module")
def server(small_onnx, tmp_path_factory):
    environment, folder = need_folder("MTU_TEST_TRITON"), tmp_path_factory.mktemp("triton")
    triton = next(environment.glob("lib/*/site-packages/pytriton/tritonserver"))
    stub = (
        triton
        / "python_backend_stubs"
        / "{}.{}".format(*sys.version_info)
        / "triton_python_backend_stub"
    )
    shutil.copy(stub, triton / "backends" / "python")
    models = folder / "models"
    add_model(models, "mtu", small_onnx, max_videos=4, idle_seconds=IDLE_SECONDS)
    add_model(models, "tuned", small_onnx, 4, max_videos=1, scale=0.5, strength=1.5)
    add_model(models, "wrong", small_onnx, scale="half")
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    bundled = triton.parents[1] / "nvidia_pytriton.libs"
    variables = {
        "PATH": f"{environment / 'bin'}{os.pathsep}{os.environ['PATH']}",
        "LD_LIBRARY_PATH": f"{sysconfig.get_config_var('LIBDIR')}:{bundled}",
    }
    options = [
        f"--model-repository={folder / 'models'}",
        f"--backend-directory={triton / 'backends'}",
        "--http-address=127.0.0.1",
        f"--http-port={port}",
        "--allow-grpc=false",
        "--exit-on-error=false",
        "--allow-metrics=false",
        "--exit-timeout-secs=15",
    ]
    log = folder / "log.txt"
    with log.open("w") as file:
        process = subprocess.Popen(
            [triton / "bin" / "tritonserver", *options],
            env=os.environ | variables,
            stdout=file,
            stderr=file,
        )
    try:
        wait_until(lambda: process.poll() is not None or is_live(port))
        assert process.poll() is None, log.read_text()
        yield SimpleNamespace(port=port, log=log, python=environment / "bin" / "python")
    finally:
        process.terminate()
        try:
            assert process.wait(30) == 0, log.read_text()
        finally:
            process.kill()


def send(server, sequence, frame, start=False, end=False, model="mtu"):
    """The restored bytes, or the error's status and text."""
    tensor = {
        "name": "frame",
        "shape": frame.shape,
        "datatype": "UINT8",
        "parameters": {"binary_data_size": frame.size},
    }
    flags = {
        "sequence_id": sequence,
        "sequence_start": start,
        "sequence_end": end,
        "binary_data_output": True,
    }
    head = json.dumps({"inputs": [tensor], "parameters": flags}).encode()
    response, body = request(
        server.port,
        f"/v2/models/{model}/infer",
        head + frame.tobytes(),
        {"Inference-Header-Content-Length": len(head)},
    )
    if response.status != 200:
        return f"{response.status} {json.loads(body)['error']}"
    return body[int(response.getheader("Inference-Header-Content-Length", len(body))) :]


def stream(server, sequence, frames, model="mtu"):
    return (
        send(server, sequence, f, i == 0, i == len(frames) - 1, model) for i, f in enumerate(frames)
    )


def local(model, frames, **options):
    return np.array(list(Session(model, device="cpu", **options).process(frames))).tobytes()


def test_four_interleaved_streams_give_the_bytes_of_local_sessions(server, small_onnx):
    first, second = two_shots()
    clips = [first[:4] + second[:3], *(panning(7, 20 + 9 * i, top=60 * i) for i in range(3))]
    replies = list(zip(*(stream(server, 1 + i, clip) for i, clip in enumerate(clips)), strict=True))
    for clip, own in zip(clips, zip(*replies, strict=True), strict=True):
        assert b"".join(own) == local(small_onnx, clip)


def test_bad_frame_fails_only_itself_and_a_restart_is_clean(server, small_onnx):
    frames = panning(5)
    bystander = stream(server, 11, frames)
    received = [next(bystander), next(bystander)]
    assert send(server, 12, frames[4], start=True) == b""
    assert re.match("400 .*this clip is 48x36", send(server, 12, frames[0][1:]))
    assert re.match("400 .*shape", send(server, 12, frames[0][..., :2]))
    assert re.match("400 .*width . 3", send(server, 12, frames[0][..., :1]))
    assert b"".join([*received, *bystander]) == local(small_onnx, frames)
    assert b"".join(stream(server, 12, frames)) == local(small_onnx, frames)
    assert b"".join(stream(server, 12, frames[:1])) == local(small_onnx, frames[:1])


def test_abandoned_sequences_give_up_their_slots_and_memory(server, small_onnx):
    frames = panning(4)
    for sequence in range(21, 25):
        send(server, sequence, frames[3], start=True)
    assert b"".join(stream(server, 25, frames)) == local(small_onnx, frames)
    wait_until(
        lambda: all(
            f"Freed the idle sequence {n}." in server.log.read_text() for n in range(21, 25)
        )
    )
    for sequence in range(21, 25):
        assert re.match("400 .*expired", send(server, sequence, frames[0], end=True))
    assert b"".join(stream(server, 21, frames)) == local(small_onnx, frames)


def keep_busy(server, sequences, seconds, model="mtu"):
    frame, deadline = panning(1, 8, 8)[0], time.monotonic() + seconds
    while time.monotonic() < deadline:
        for sequence in sequences:
            assert isinstance(send(server, sequence, frame, model=model), bytes)
        time.sleep(0.05)


def test_video_may_wait_for_a_place_longer_than_the_idle_limit(server, small_onnx):
    frames, others, filler = panning(4), range(31, 35), panning(1, 8, 8)[0]
    for sequence in others:
        send(server, sequence, filler, start=True)
    with ThreadPoolExecutor(1) as pool:
        replies = stream(server, 35, frames)
        first = pool.submit(next, replies)
        keep_busy(server, others, 1.5 * IDLE_SECONDS)
        assert not first.done()
        for sequence in others:
            send(server, sequence, filler, end=True)
        assert first.result() == b""
    time.sleep(0.2)  # Triton looks for idle sequences every 50 ms.
    assert b"".join(replies) == local(small_onnx, frames)


def test_video_that_has_waited_too_long_is_told_so(server):
    filler = panning(1, 8, 8)[0]
    send(server, 41, filler, start=True, model="tuned")
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(send, server, 42, filler, start=True, model="tuned")
        while not waiting.done():
            keep_busy(server, [41], 0.1, "tuned")
    send(server, 41, filler, end=True, model="tuned")
    assert re.match("503 No place came free in 2 s", waiting.result())


def test_config_sets_the_scale_and_the_strength(server, small_onnx):
    frames = panning(4)
    expected = local(small_onnx, frames, scale=0.5, strength=1.5)
    assert b"".join(stream(server, 51, frames, "tuned")) == expected != local(small_onnx, frames)
    assert request(server.port, "/v2/models/wrong/ready")[0].status != 200
    assert "scale is 'half'. Give a number from 0.125 to 1" in server.log.read_text()


def test_client_example_streams_a_video(server, small_onnx, tmp_path):
    video = write_frames(tmp_path / "v.mkv", panning(5), "-c:v", "ffv1")
    output = execute(
        server.python, ROOT / "examples" / "triton_client.py", f"127.0.0.1:{server.port}", video
    )
    with av.open(video) as file:
        assert output == local(
            small_onnx, [f.to_ndarray(format="rgb24") for f in file.decode(video=0)]
        )
