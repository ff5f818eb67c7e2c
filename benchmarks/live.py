"""The delay that mtu-run adds to a stream on loopback, beside ffmpeg's, and its memory over time.

The delay is measured from outside: from sending a frame's packet to receiving the packet that shows
it. The first seconds are left out, since each program begins with a backlog.
"""

import io
import json
import socket
import subprocess
import sys
import threading
import time
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from timing import texture

HOST, RATE, SECONDS, SETTLING_SECONDS = "127.0.0.1", 25, 14, 5
MTU_RUN = (sys.executable, "-c", "from mtu_video._scripts import run; run()")
FFMPEG = ("ffmpeg", "-v", "fatal", "-analyzeduration", "500000", "-threads", "1", "-i")
ENCODING = ("-preset", "veryfast", "-tune", "zerolatency", "-omit_video_pes_length", "0")
CODE_BITS, CELL = 10, 8  # Each frame shows its number in a row of black and white cells.


def footage(width: int, height: int) -> list[bytes]:
    """The MPEG-TS of each frame of a pan."""
    pieces: list[bytes] = []

    class File:
        def write(self, content: bytes) -> None:
            pieces[-1] += content

    picture = texture(width + 64, height)
    options = {"flush_packets": "1", "omit_video_pes_length": "0"}
    with av.open(File(), "w", "mpegts", container_options=options) as output:
        stream = output.add_stream("libx264", RATE, {"preset": "ultrafast", "tune": "zerolatency"})
        stream.width, stream.height, stream.gop_size = width, height, RATE
        for number in range(RATE * SECONDS):
            pixels = picture[:, abs(number % 128 - 64) :][:, :width].copy()
            bits = (number >> np.arange(CODE_BITS)) & 1
            pixels[:CELL, : CODE_BITS * CELL] = 255 * bits.repeat(CELL)[:, None]
            frame = av.VideoFrame.from_ndarray(pixels)
            frame.pts, frame.time_base = number, Fraction(1, RATE)
            pieces.append(b"")
            output.mux(stream.encode(frame))
    return pieces


def watch(listener: socket.socket, received: list[tuple[float, bytes]]) -> None:
    with listener.accept()[0] as connection:
        while piece := connection.recv(1 << 20):
            received.append((time.monotonic(), piece))


def arrivals(received: list[tuple[float, bytes]]) -> dict[int, float]:
    """When each frame came, by the number that it shows."""
    ends, came = np.cumsum([len(piece) for _, piece in received]), {}
    with av.open(io.BytesIO(b"".join(piece for _, piece in received)), "r") as video:
        video.streams.video[0].codec_context.thread_count = 1
        for packet in video.demux(video.streams.video[0]):
            for frame in packet.decode():
                row = frame.to_ndarray(format="gray")[CELL // 2, CELL // 2 :: CELL]
                number = int((row[:CODE_BITS] > 127) @ 2 ** np.arange(CODE_BITS))
                came[number] = received[int(np.searchsorted(ends, packet.pos or 0, "right"))][0]
    return came


def resident_memory(process: "subprocess.Popen[bytes]") -> int:
    return int(Path(f"/proc/{process.pid}/statm").read_text().split()[1])


def measure(label: str, pieces: list[bytes], scale: str | None) -> None:
    """With no `scale`, ffmpeg encodes the stream anew, and restores nothing."""
    with socket.create_server((HOST, 0)) as camera, socket.create_server((HOST, 0)) as viewer:
        given, target = (f"tcp://{HOST}:{each.getsockname()[1]}" for each in (camera, viewer))
        command = [*FFMPEG, given, *ENCODING, "-flush_packets", "1", "-f", "mpegts", target]
        if scale:
            command = [*MTU_RUN, given, "-o", target, "--scale", scale, "--reconnect=0", "--json"]
        received: list[tuple[float, bytes]] = []
        watcher = threading.Thread(target=watch, args=(viewer, received), daemon=True)
        watcher.start()
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as relay:
            with camera.accept()[0] as connection:
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                began, memory = time.monotonic(), []
                for number, piece in enumerate(pieces):
                    time.sleep(max(began + number / RATE - time.monotonic(), 0))
                    connection.sendall(piece)
                    memory.append(resident_memory(relay))
            printed = relay.communicate()[0]
        watcher.join()
    came = arrivals(received)
    counted = range(RATE * SETTLING_SECONDS, len(pieces) - RATE)
    delays = [came[number] - began - number / RATE for number in counted if number in came]
    median, p99 = 1000 * np.percentile(delays, [50, 99])
    print(
        f"{label:24} kept {len(delays) / len(counted):4.0%}, delay {median:5.0f} ms median and "
        f"{p99:5.0f} ms at the 99th percentile, memory {memory[-1] / memory[counted[0]]:.3f}x"
    )
    if scale:
        report = json.loads(printed)
        step = 1000 * report["stages"]["model"] / report["frames"]
        print(
            f"{'':24} a step takes {step:.0f} ms; it reports {1000 * report['median_delay']:.0f} ms"
        )


def main() -> None:
    small = footage(96, 54)
    measure("ffmpeg, 96x54", small, None)
    measure("mtu-run, 96x54 / 4", small, "0.25")
    measure("mtu-run, 320x180", footage(320, 180), "1")


if __name__ == "__main__":
    main()
