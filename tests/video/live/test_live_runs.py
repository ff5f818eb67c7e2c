"""Whole live runs, against servers that follow a script."""

import base64
import json
import os
import signal
import socket
import ssl
import threading
import time
from pathlib import Path

import av
import numpy as np
import pytest

from mtu_runtime import Session
from mtu_video._live import outlets
from mtu_video._live.live_source import LiveSource
from mtu_video._live.sender import Sender
from support.media import ffmpeg, kinds, packets, video_stream
from support.streams import (
    HOST,
    PATIENT,
    RATE,
    Server,
    assert_true_times,
    free_port,
    gaps_in_sound,
    numbered,
    saving_to,
    shown,
    sound_times,
    wait_for,
)
from support.tools import execute, need_program

ONCE = (*PATIENT, "--reconnect", 0)


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return numbered(tmp_path_factory.mktemp("live") / "clip.ts", 30)


@pytest.fixture
def record(unchanged):
    def run(scripts, *arguments, ok=True):
        with Server(*scripts) as server:
            outcome = unchanged(f"tcp://{server.address}", *arguments, ok=ok)
        outcome.report = json.loads(outcome.out) if "--json" in arguments and outcome.out else None
        return outcome

    return run


@pytest.fixture
def clips(monkeypatch):
    """The number of frames in each clip that the model has finished."""
    lengths, process = [], Session.process

    def counting(session, frames):
        count = 0
        for count, frame in enumerate(process(session, frames), 1):  # noqa: B007
            yield frame
        lengths.extend([count] * bool(count))

    monkeypatch.setattr(Session, "process", counting)
    return lengths


@pytest.fixture
def every_third(monkeypatch):
    """Two frames in three are late, whatever the machine's speed."""

    def is_late(source, tick, _):
        return source._zero is not None and round((tick - source._zero) * RATE / 90_000) % 3 > 0

    monkeypatch.setattr(LiveSource, "_is_late", is_late)


def numbers(path):
    return [number for _, number in shown(path)]


@pytest.mark.parametrize("suffix", ["mkv", "mp4", "ts", "flv", "webm"])
def test_dropping_keeps_true_times_and_unbroken_sound(record, clip, every_third, suffix):
    name = f"out.{suffix}"
    outcome = record([clip.read_bytes()], "-o", name, *ONCE, "--json", "--crf", 4)
    assert numbers(name) == list(range(0, 30, 3)) and "Frames are dropped" in outcome.err
    assert (outcome.report["frames"], outcome.report["dropped"]) == (10, 20)
    assert 0 < outcome.report["median_delay"] <= outcome.report["p99_delay"]
    assert_true_times(shown(name))
    sound, start = sound_times(name), shown(name)[0][0]
    assert not gaps_in_sound(name) and abs(sound[0][0] - start) < 0.1 < sound[-1][1] - start - 1.3
    if suffix == "ts":
        assert [p for _, p in packets(name, "audio")] == [p for _, p in packets(clip, "audio")][1:]


def test_a_slow_model_drops_frames(unchanged, monkeypatch):
    process = Session.process

    def slow(session, frames):
        return process(session, (time.sleep(0.2) or frame for frame in frames))

    monkeypatch.setattr(Session, "process", slow)
    pattern = "color=s=64x48:r=20,format=gray,geq=mod(3*N\\,240)[out0];sine[out1]"
    options = ("--max-delay", 0.2, "--duration", 2, "--json", "--lossless")
    report = json.loads(unchanged("--format", "lavfi", pattern, "-o", "out.mkv", *options).out)
    assert 0 < report["frames"] == len(shown("out.mkv")) < 20
    assert report["frames"] + report["dropped"] == 40
    assert not gaps_in_sound("out.mkv") and 1.8 < sound_times("out.mkv")[-1][1] < 2.1


def test_y4m_repeats_frames_to_keep_the_time(record, clip, every_third):
    outcome = record([clip.read_bytes()], "-o", "out.y4m", *ONCE)
    assert numbers("out.y4m") == [number // 3 * 3 for number in range(28)]
    assert "sound (aac) is left out" in outcome.err and "drift" not in outcome.err


@pytest.mark.parametrize("container", ["ts", "mkv", "mp4", "nut"])
def test_a_pipe_carries_sound_in_a_container(record, clip, monkeypatch, container):
    with open("piped", "wb") as file:
        monkeypatch.setattr(outlets, "_to_stdout", file.write)
        record([clip.read_bytes()], "--container", container, *ONCE, "--crf", 4)
    assert numbers("piped") == list(range(30)) and len(sound_times("piped")) > 20


def test_options_combine(record, clip):
    options = ("--compare", "--scale", "auto", "--deinterlace", "--duration", 1, "--jobs", 2)
    outcome = record([clip.read_bytes()], "-o", "out.mkv", *PATIENT, *options)
    assert len(shown("out.mkv")) == 20 and video_stream("out.mkv")["width"] == 128
    assert "--jobs and --cluster do not apply" in outcome.err
    assert abs(sound_times("out.mkv")[-1][1] - 1) < 0.1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((), "exists"),
        (("--overwrite", "--encoder-option", "x264-params=bframes=2"), "B-frames"),
    ],
)
def test_a_refusal_leaves_an_existing_output(record, clip, arguments, words):
    Path("out.mkv").write_text("mine")
    record([clip.read_bytes()], "-o", "out.mkv", *ONCE, *arguments, ok=False).assert_refused(words)
    assert Path("out.mkv").read_text() == "mine"


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["mp4", "ts", "webm"])
def test_an_outage_keeps_its_length_and_starts_a_new_clip(record, clip, clips, suffix):
    def after_a_while(connection):
        wait_for(lambda: clips)  # The model gives up its last frames without waiting for more.
        time.sleep(0.5)
        connection.sendall(wider)

    name, wider = f"out.{suffix}", numbered("wider.ts", 30, size=(96, 48)).read_bytes()
    scripts = clip.read_bytes(), b"", after_a_while, clip.read_bytes()
    options = (*PATIENT, "--reconnect", 3, "--json", "--crf", 4)
    outcome = record(scripts, "-o", name, *options)
    frames = shown(name)
    assert clips == [30] * 3 and outcome.report["reconnections"] == 2
    assert outcome.err.count("Reconnecting") == 3 and frames[30][0] - frames[29][0] > 0.5
    assert ("scaled to fit" in outcome.err) == (suffix == "mp4")
    for part in (frames[:30], frames[60:]):
        assert_true_times(part)
    starts = [time for time, _ in packets(name, "audio")]
    assert all(min(abs(start - time) for start in starts) < 0.1 for time, _ in frames)
    assert abs(starts[-1] - frames[-1][0]) < 0.1


def test_sound_of_another_form_is_left_out_with_a_warning(record, clip):
    other = numbered("other.ts", 10, sound=("-c:a", "mp2")).read_bytes()
    outcome = record([clip.read_bytes(), other], "-o", "out.mkv", *PATIENT, "--reconnect", 1)
    assert "another form" in outcome.err and len(shown("out.mkv")) == 40
    assert sound_times("out.mkv")[-1][1] < 1.7


@pytest.mark.slow
def test_a_source_that_stalls_for_good_fails_and_keeps_the_recording(unchanged, clip):
    def stall(connection):
        connection.sendall(clip.read_bytes())
        server.ended.wait()

    with Server(stall) as server:
        options = ("--max-delay", 60, "--timeout", 2, "--reconnect", 0.1, "--json")
        outcome = unchanged(f"tcp://{server.address}", "-o", "out.mp4", *options, ok=False)
    outcome.assert_refused("did not come back", "no answer for 2 s", "Wrote")
    assert json.loads(outcome.out)["frames"] == len(shown("out.mp4")) >= 29


@pytest.mark.parametrize("scheme", ["rtsp", "rtmp", "http"])
def test_a_silent_server_times_out(unchanged, clip, scheme):
    with Server(lambda _: server.ended.wait()) as server:
        url = f"{scheme}://{server.address}/a/b"
        unchanged(url, "--timeout", 0.5, ok=False).assert_refused("no answer for 0.5 s")
        if scheme != "http":
            outcome = unchanged(clip, "-o", url, "--timeout", 0.5, ok=False)
            outcome.assert_refused("Cannot send", "no answer for 0.5 s")


@pytest.mark.parametrize("scheme", ["rtsp", "rtmp"])
def test_ctrl_c_ends_the_wait_for_a_silent_server(unchanged, clip, scheme):
    def interrupt(_):
        os.kill(os.getpid(), signal.SIGINT)
        server.ended.wait()

    with Server(interrupt) as server:
        url = f"{scheme}://{server.address}/a/b"
        assert unchanged(clip, "-o", url, "--timeout", 3600, ok=False).status == 130


def test_ctrl_c_in_an_outage_is_the_normal_end(record, clip, clips):
    def interrupt(_):
        wait_for(lambda: clips)
        os.kill(os.getpid(), signal.SIGINT)

    outcome = record([clip.read_bytes(), interrupt], "-o", "out.mp4", *PATIENT, "--json")
    assert outcome.report["frames"] == len(shown("out.mp4")) == 30


def test_a_recording_that_got_no_frame_is_removed(record, clip, monkeypatch):
    def failing(*_):
        raise MemoryError

    monkeypatch.setattr(Session, "process", failing)
    record([clip.read_bytes()], "-o", "out.mkv", *ONCE, ok=False).assert_refused("Out of memory")
    assert not Path("out.mkv").exists()


def test_mjpeg_is_timed_by_its_arrival_and_the_password_goes_only_to_the_camera(unchanged):
    jpeg = ffmpeg("-f", "lavfi", "-i", "testsrc=s=64x48", "-frames", 1, "-f", "mjpeg", "-")
    part = b"--x\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n" % len(jpeg)

    def camera(connection):
        if base64.b64encode(b"me:s3/cret") not in connection.recv(4096):
            connection.sendall(b"HTTP/1.0 401 No\r\nWWW-Authenticate: Basic realm=a\r\n\r\n")
            return
        connection.sendall(b"HTTP/1.0 200 OK\r\nContent-Type: multipart/x-mixed-replace\r\n\r\n")
        for _ in range(10):
            connection.sendall(part + jpeg + b"\r\n")
            time.sleep(0.2)

    with Server(*[camera] * 4) as server:
        url = f"http://me:s3%2Fcret@{server.address}/video?token=s3cret"
        outcome = unchanged(url, "-o", "out.mkv", *ONCE, "--json")
        wrong = unchanged(url.replace("%2F", ""), "-o", "b.mkv", ok=False)
    wrong.assert_refused("401", "password")
    assert "cret" not in outcome.out + outcome.err + wrong.err
    assert b"cret" not in Path("out.mkv").read_bytes()
    frames = shown("out.mkv")
    assert len(frames) == 10 and frames[-1][0] > 0.6  # FFmpeg would count 0.36 s.


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["https", "rtsps", "rtmps"])
def test_certificates_are_checked(unchanged, clip, monkeypatch, scheme):
    execute(
        *(need_program("openssl"), "req", "-x509", "-nodes", "-keyout", "key.pem", "-out", "a.pem"),
        *("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-subj", f"/CN={HOST}"),
        *("-addext", f"subjectAltName=IP:{HOST}"),
    )
    context, requests = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), []
    context.load_cert_chain("a.pem", "key.pem")

    def listen(connection):
        with context.wrap_socket(connection, server_side=True) as secure:
            requests.append(secure.recv(4096))

    for is_trusted in (False, True):
        if is_trusted:
            monkeypatch.setenv("SSL_CERT_FILE", "a.pem")
        for sends in (False, True)[: 1 if scheme == "https" else 2]:
            with Server(listen) as server:
                url = f"{scheme}://{server.address}/a/b"
                outcome = unchanged(*((clip, "-o", url) if sends else (url,)), ok=False)
            assert any(requests) == is_trusted and (is_trusted or "certificate" in outcome.err)
            requests.clear()


def test_a_file_on_a_web_server_loses_no_frame(unchanged, clip):
    def answer(connection):
        connection.recv(4096)
        head = b"HTTP/1.0 200 OK\r\nContent-Length: %d\r\n\r\n" % clip.stat().st_size
        connection.sendall(head + clip.read_bytes())

    with Server(answer) as server:
        unchanged(f"http://{server.address}/a.ts", "-o", "out.mkv", "--max-delay", 0.05)
    assert len(shown("out.mkv")) == 30


def test_a_file_is_sent_whole_with_its_sound_and_no_faster_than_it_plays(unchanged, clip):
    with Server(saving_to("got.ts")) as server:
        url = f"tcp://{server.address}"
        report = json.loads(unchanged(clip, "-o", url, "--json", "--crf", 4).out)
    assert numbers("got.ts") == list(range(30)) and not gaps_in_sound("got.ts")
    assert kinds("got.ts") == kinds(clip) and report["seconds"] > 1.4 and not report["dropped"]
    refused = unchanged(clip, "-o", f"tcp://{HOST}:{free_port()}", ok=False)
    refused.assert_refused("Cannot send", "Connection refused")


def test_the_output_reconnects_at_a_keyframe(unchanged):
    def hang_up(connection):
        connection.recv(1)
        connection.shutdown(socket.SHUT_RDWR)

    def take_a_while(connection):
        with av.open(connection.makefile("rb"), "r", "mpegts") as stream:
            first.append(next(stream.demux(video=0)).is_keyframe)
            os.kill(os.getpid(), signal.SIGINT)
        while connection.recv(4096):
            pass

    first, pattern = [], ("--format", "lavfi", "testsrc=s=64x48:r=20")
    with Server(hang_up, take_a_while) as server:
        outcome = unchanged(*pattern, "-o", f"tcp://{server.address}", *PATIENT, "--json")
    assert first == [True] and json.loads(outcome.out)["reconnections"] == 1


@pytest.mark.slow
def test_a_reader_that_stalls_costs_frames_and_not_memory(unchanged, monkeypatch):
    waiting, released, put = [], threading.Event(), Sender.put

    def noting(sender, *arguments, **options):
        put(sender, *arguments, **options)
        waiting.append(len(sender._items))

    def stall(content):
        released.wait(600 if waiting else 0)

    monkeypatch.setattr(Sender, "put", noting)
    monkeypatch.setattr(outlets, "_to_stdout", stall)
    options = ("--max-delay", 0.2, "--duration", 2, "--timeout", 2)
    outcome = unchanged("--format", "lavfi", "testsrc=s=64x48:r=50", *options, ok=False)
    released.set()
    outcome.assert_refused("took no more")
    assert "not taken fast enough" in outcome.err and np.max(waiting) < 50
