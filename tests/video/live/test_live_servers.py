"""Live runs against real servers: GStreamer's for RTSP, and ffmpeg for the rest."""

import json
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from itertools import pairwise
from pathlib import Path

import av
import pytest

from support.media import kinds
from support.streams import (
    HOST,
    PATIENT,
    Server,
    assert_true_times,
    ffmpeg_server,
    free_port,
    gaps_in_sound,
    numbered,
    rtsp_server,
    running,
    shown,
    sound_times,
    wait_for,
)
from support.tools import need_program

pytestmark = pytest.mark.slow
EXACT = (*PATIENT, "--crf", 4, "--json")
MTU_RUN = (sys.executable, "-c", "from mtu_video._scripts import run; run()")


def frames_in(path):
    with suppress(av.FFmpegError, IndexError):
        return len(shown(path))
    return 0


def test_from_an_rtsp_camera_to_an_rtmp_server(unchanged):
    port, video = free_port(), numbered("in.mkv", 80, "-bf", 0, sound=None)
    url = f"rtmp://{HOST}:{port}/live/k3y"
    with (
        rtsp_server(video, "me", "s3cret") as camera,
        ffmpeg_server(port, "-listen", 1, "-i", url, "-c", "copy", "got.flv") as server,
    ):
        wrong = unchanged(f"rtsp://me:wr0ng@{HOST}:{camera}/camera", ok=False)
        given = f"rtsp://me:s3cret@{HOST}:{camera}/camera"
        outcome = unchanged(given, "-o", url, "--duration", 2, *EXACT)
        server.wait(120)
    wrong.assert_refused("401", "password")
    assert not [word for word in ("s3cret", "k3y") if word in outcome.out + outcome.err]
    assert "wr0ng" not in wrong.err and b"s3cret" not in Path("got.flv").read_bytes()
    frames = shown("got.flv")
    assert kinds("got.flv") == [("video", "h264"), ("audio", "aac")]
    assert json.loads(outcome.out)["frames"] == len(frames) in (40, 41)
    assert_true_times(frames)
    assert not gaps_in_sound("got.flv") and sound_times("got.flv")[-1][1] > 1.5


def test_a_camera_that_restarts_is_recorded_until_ctrl_c(identity_onnx, tmp_path):
    video, out = (
        numbered(tmp_path / "in.mkv", 2400, "-preset", "ultrafast", sound=None),
        tmp_path / "out.mkv",
    )
    port, pipes = free_port(), {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = (*MTU_RUN, identity_onnx, f"rtsp://me:pw@{HOST}:{port}/camera", "-o", out, *EXACT)
    with ExitStack() as stack:
        with rtsp_server(video, "me", "pw", port):
            process = stack.enter_context(running(*command, **pipes))
            wait_for(lambda: frames_in(out))
        next(line for line in process.stderr if "Reconnecting" in line)
        with rtsp_server(video, "me", "pw", port):
            wait_for(lambda: any(b[0] - a[0] > 0.2 for a, b in pairwise(shown(out))))
            process.send_signal(signal.SIGINT)
            report = json.loads(process.communicate(timeout=120)[0])
    assert process.returncode == 0 and report["reconnections"] == 1
    assert report["frames"] == len(shown(out))
    assert abs(sound_times(out)[-1][1] - shown(out)[-1][0]) < 0.5


def test_from_udp_to_an_rtsp_server(unchanged):
    port, video = free_port(), numbered("in.ts", 80)
    url, given = f"rtsp://{HOST}:{port}/a", f"udp://{HOST}:{free_port(socket.SOCK_DGRAM)}"
    sending = ("-v", "fatal", "-re", "-stream_loop", -1, "-i", video, "-c", "copy", "-f", "mpegts")
    with (
        running(need_program("ffmpeg"), *sending, f"{given}?pkt_size=188&localaddr={HOST}"),
        ffmpeg_server(port, "-rtsp_flags", "listen", "-i", url, "-c", "copy", "got.mkv") as server,
    ):
        unchanged(f"{given}?localaddr={HOST}", "-o", url, "--duration", 2, *EXACT)
        server.wait(120)
    assert len(shown("got.mkv")) >= 39 and len(sound_times("got.mkv")) > 20


@pytest.mark.parametrize(("scheme", "form"), [("rtmp", "flv"), ("http", "mpjpeg")])
def test_from_ffmpeg_to_udp(unchanged, scheme, form):
    port, video = free_port(), numbered("in.mkv", 30)
    url, how = (
        f"{scheme}://{HOST}:{port}/a/b",
        ("-c", "copy") if form == "flv" else ("-q", 2, "-vsync", "passthrough"),
    )
    with (
        socket.socket(type=socket.SOCK_DGRAM) as viewer,
        ffmpeg_server(port, "-re", "-i", video, *how, "-f", form, "-listen", 1, url),
    ):
        viewer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        viewer.bind((HOST, 0))
        target = f"udp://{HOST}:{viewer.getsockname()[1]}"
        unchanged(url, "-o", target, "--reconnect", 0, *EXACT)
        viewer.setblocking(False)
        with open("got.ts", "wb") as file, suppress(BlockingIOError):
            while file.write(viewer.recv(1316)):
                pass
    assert [number for _, number in shown("got.ts")] == list(range(30))


@pytest.mark.parametrize("suffix", ["mp4", "mkv"])
def test_a_recording_plays_after_sigkill(identity_onnx, tmp_path, suffix):
    def stall(connection):
        connection.sendall(video.read_bytes())
        server.ended.wait()

    video, out = numbered(tmp_path / "in.ts", 60), tmp_path / f"out.{suffix}"
    with (
        Server(stall) as server,
        running(*MTU_RUN, identity_onnx, f"tcp://{server.address}", "-o", out, *EXACT) as process,
    ):
        wait_for(lambda: frames_in(out) >= 45)
        assert process.poll() is None
    assert_true_times(shown(out))
    assert len(sound_times(out)) > 25
