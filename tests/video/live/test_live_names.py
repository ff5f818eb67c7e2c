"""Which names are URLs, what is shown of them, and that nothing else opens the network."""

from pathlib import Path

import pytest

from mtu_video._read.urls import shown
from support.media import make_video, samples
from support.streams import HOST, Server, free_port

SECRET = "s3cret"


@pytest.mark.parametrize(
    ("url", "wanted"),
    [
        ("rtsp://{}/stream1", None),
        ("rtmp://{}/live", None),
        ("udp://[::1]:5000", None),
        ("rtsp://me:s3cret@{}/a", "rtsp://***@{}/a"),
        ("RTSP://me:s3@cret@{}", "RTSP://***@{}"),
        ("rtsp://me:s3/cr#et@{}/a", "rtsp://***@{}/a"),
        ("rtsp://me:s3cret", "rtsp://***"),
        ("http://{}/v.cgi?user=me&pwd=s3cret", "http://{}/v.cgi?***"),
        ("http://{}/v.cgi?pwd=s3@cret", "http://***"),
        ("rtsp://{}/user=me_password=s3/cret", "rtsp://{}/***"),
        ("rtmps://{}/app/s3cret", "rtmps://{}/app/***"),
        ("rtmp://{}/app playpath=s3cret", "rtmp://{}/***"),
    ],
)
def test_secrets_are_hidden(url, wanted):
    assert shown(url.format(HOST)) == (wanted or url).format(HOST)


def test_a_name_that_is_a_file_stays_one(unchanged):
    Path("rtsp:", HOST).mkdir(parents=True)
    make_video(f"rtsp:/{HOST}/a.mp4", seconds=0.25)
    unchanged(f"rtsp://{HOST}/a.mp4", "-o", f"rtsp://{HOST}/b.mp4", "--lossless")
    assert samples(f"rtsp:/{HOST}/b.mp4") == samples(f"rtsp:/{HOST}/a.mp4")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("rtsp://{}/a.onnx -o a.mkv", "Connection refused"),
        ("http://{}/a -o a.mkv", "Connection refused"),
        ("srt://{} -o a.mkv", "cannot be an input"),
        ("rtsp://{} -o a.mkv --start 1", "--start"),
        ("rtsp://{0} rtsp://{0}/b", "a command of its own"),
        ("a.mp4 b.mp4 -o rtmp://{}/a", "a command of its own"),
        ("rtsp://{} -o http://{}", "cannot be an output"),
        ("rtsp://{} -o a.avi", "cannot record"),
        ("rtsp://{} -o frames/", "cannot record"),
        ("rtsp://{} --json", "share stdout"),
        ("rtsp://{} -o a.mkv --container ts", "Leave --container out"),
        ("rtsp://{} -o rtmp://{} --container ts", "Leave --container out"),
        ("rtsp://{} --container gif", "Give one of"),
        ("rtsp://{} --max-delay nan", "Give seconds"),
        ("rtsp://{} --input-option vidoe_size=1", "no option"),
        ("http://{} --input-option format_whitelist=hls", "no option"),
        ("http://{} --format hls", "no stream"),
        ("a.txt --format concat", "no capture device"),
        ("./video9 --format v4l2 --input-option video_size=64x48", "No such file"),
        ("rtsp://me:x/{}", "%2F"),
    ],
)
def test_refusals_are_clear_and_hold_no_password(unchanged, monkeypatch, arguments, words):
    monkeypatch.setenv("MTU_DEBUG", "1")
    login = f"me:{SECRET}@{HOST}:{free_port()}"
    outcome = unchanged(*arguments.format(login, login).split(), ok=False)
    outcome.assert_refused(words)
    assert SECRET not in outcome.err + outcome.out and not list(Path().iterdir())


PLAYLISTS = {
    "a.m3u8": "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\nhttp://{}/a.ts\n#EXT-X-ENDLIST\n",
    "master.m3u8": "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nhttp://{}/a.m3u8\n",
    "a.ffconcat": "ffconcat version 1.0\nfile 'http://{}/a.ts'\n",
}


@pytest.mark.parametrize("name", PLAYLISTS)
def test_no_playlist_opens_the_network(unchanged, name):
    with Server(*[b""] * 9) as bait:
        text = PLAYLISTS[name].format(bait.address)
        Path(name).write_text(text)
        unchanged(name, "-o", "out.mkv", ok=False).assert_refused(name)
        unchanged(name, "-o", f"udp://{HOST}:{free_port()}", ok=False).assert_refused(name)
        unchanged(f"movie={name}", "--format", "lavfi", ok=False).assert_refused(name)

        def answer(connection):
            connection.recv(4096)
            head = "HTTP/1.0 200 OK\r\nContent-Type: application/vnd.apple.mpegurl\r\n\r\n"
            connection.sendall((head + text).encode())

        with Server(answer) as web:
            outcome = unchanged(f"http://{web.address}/{name}", "-o", "out.mkv", ok=False)
        assert (web.connections, bait.connections) == (1, 0)
        outcome.assert_refused("Playlists")
        unchanged(f"http://{bait.address}/a.ts", "-o", "out.mkv", ok=False)
        assert bait.connections == 1  # So the bait does notice a visit.
