"""The exported repository in a real Triton server, on loopback."""

import http.client
import json
import os
import shutil
import socket
import subprocess
import sys
import sysconfig
import time
from pathlib import Path
from types import SimpleNamespace

import av
import numpy as np
import pytest

import mtu_runtime
import mtu_weights
from mtu_export._triton import write_repository
from mtu_runtime import Session
from support.media import write_frames
from support.models import panning, two_shots
from support.tools import ROOT, execute, need_folder

IDLE_SECONDS = 2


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


def is_ready(port):
    try:
        return request(port, "/v2/models/mtu/ready")[0].status == 200
    except ConnectionError:
        return False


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
    write_repository(folder / "models", small_onnx.read_bytes(), None)
    config = folder / "models" / "mtu" / "config.pbtxt"
    config.write_text(
        config.read_text()
        .replace("60000000", f"{IDLE_SECONDS}000000")
        .replace("sequences: 16", "sequences: 4")
    )
    for package in (mtu_runtime, mtu_weights):  # the server's Python needs an older NumPy than ours
        for place in package.__path__:
            shutil.copytree(place, config.parent / "1" / package.__name__, dirs_exist_ok=True)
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
        "--allow-metrics=false",
        "--exit-timeout-secs=3",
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
        wait_until(lambda: process.poll() is not None or is_ready(port))
        assert process.poll() is None, log.read_text()
        yield SimpleNamespace(port=port, log=log, python=environment / "bin" / "python")
    finally:
        process.terminate()
        try:
            process.wait(30)
        finally:
            process.kill()


def send(server, sequence, frame, start=False, end=False):
    """The restored bytes, or the error's text."""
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
        "/v2/models/mtu/infer",
        head + frame.tobytes(),
        {"Inference-Header-Content-Length": len(head)},
    )
    if response.status != 200:
        return json.loads(body)["error"]
    return body[int(response.getheader("Inference-Header-Content-Length", len(body))) :]


def stream(server, sequence, frames):
    return (send(server, sequence, f, i == 0, i == len(frames) - 1) for i, f in enumerate(frames))


def local(model, frames):
    return np.array(list(Session(model, device="cpu").process(frames))).tobytes()


@pytest.mark.usefixtures("without_tensorrt")
def test_export_writes_a_repository_and_keeps_an_existing_one(command, small_checkpoint):
    command("export", "--checkpoint", small_checkpoint, "--triton", "models")
    written = sorted(str(path) for path in Path().rglob("*") if path.is_file())
    assert written == [
        "models/mtu/1/engine.onnx",
        "models/mtu/1/model.py",
        "models/mtu/config.pbtxt",
    ]
    command("export", "--triton", "models", ok=False).assert_refused("exists")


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
    assert "this clip is 48x36" in send(server, 12, frames[0][1:])
    assert "shape" in send(server, 12, frames[0][..., :2])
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
    assert b"".join(stream(server, 21, frames)) == local(small_onnx, frames)


def test_client_example_streams_a_video(server, small_onnx, tmp_path):
    video = write_frames(tmp_path / "v.mkv", panning(5), "-c:v", "ffv1")
    output = execute(
        server.python, ROOT / "examples" / "triton_client.py", f"127.0.0.1:{server.port}", video
    )
    with av.open(video) as file:
        assert output == local(
            small_onnx, [f.to_ndarray(format="rgb24") for f in file.decode(video=0)]
        )
