"""A small HTTP service that shares one engine, and gives each stream a session.

Usage: http_service.py [MODEL] [--port 8000]

    POST   /streams?width=W&height=H&layout=rgb   opens a stream, whose path is in Location
    POST   /streams/ID                            takes one raw frame, and gives those now ready
    DELETE /streams/ID                            gives the last frames, and closes the stream

It listens on loopback only, and has no authentication.
"""

import argparse
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl

import numpy as np

from mtu_runtime import DeviceError, Engine, FrameError, MtuError, Session

LONGEST_SIDE = 4096


class Refusal(Exception):
    """Its arguments are an HTTP status and a message."""


@dataclass
class Stream:
    session: Session
    shape: tuple[int, ...]
    last_used: float = field(default_factory=time.monotonic)
    lock: threading.Lock = field(default_factory=threading.Lock)  # One thread at a time may push.


def frame_shape(width: str, height: str, layout: str) -> tuple[int, ...]:
    with suppress(ValueError):
        columns, rows = int(width), int(height)
        if 1 <= min(columns, rows) <= max(columns, rows) <= LONGEST_SIDE:
            if layout in ("rgb", "bgr"):
                return rows, columns, 3
            if layout in ("i420", "nv12") and columns % 2 == rows % 2 == 0:
                return rows * 3 // 2, columns
    raise Refusal(
        HTTPStatus.BAD_REQUEST,
        f"Give a width and a height from 1 to {LONGEST_SIDE}, and a layout of rgb or bgr, or with "
        "even sides i420 or nv12.",
    )


class Service(ThreadingHTTPServer):
    def __init__(self, engine: Engine, port: int, most_streams: int, idle_seconds: float) -> None:
        super().__init__(("127.0.0.1", port), Handler)
        self.engine, self.most_streams, self.idle_seconds = engine, most_streams, idle_seconds
        self.streams: dict[str, Stream] = {}
        self.lock = threading.Lock()

    def open_stream(self, query: dict[str, str]) -> str:
        layout = query.get("layout", "rgb")
        shape = frame_shape(query.get("width", ""), query.get("height", ""), layout)
        with self.lock:
            if len(self.streams) >= self.most_streams:
                raise Refusal(HTTPStatus.SERVICE_UNAVAILABLE, "All streams are in use. Try later.")
            path = f"/streams/{secrets.token_hex(16)}"
            self.streams[path] = Stream(self.engine.session(layout=layout), shape)
        return path

    @contextmanager
    def using(self, path: str) -> Iterator[Stream]:
        with self.lock:
            stream = self.streams.get(path)
            if not stream:
                raise Refusal(HTTPStatus.NOT_FOUND, "No such stream is open. POST to /streams.")
            if not stream.lock.acquire(blocking=False):
                raise Refusal(HTTPStatus.CONFLICT, "Wait for the stream's last answer first.")
        try:
            yield stream
        except MtuError:  # Its held frames are lost, so the client must start again.
            self.close_stream(path)
            raise
        finally:
            stream.last_used = time.monotonic()
            stream.lock.release()

    def close_stream(self, path: str) -> None:
        with self.lock:
            self.streams.pop(path).session.close()

    def service_actions(self) -> None:
        """The server calls this twice a second. A client that vanished must not hold memory."""
        with self.lock:
            oldest = time.monotonic() - self.idle_seconds
            for path, stream in list(self.streams.items()):
                if not stream.lock.locked() and stream.last_used < oldest:
                    self.streams.pop(path).session.close()


class Handler(BaseHTTPRequestHandler):
    server: Service
    protocol_version = "HTTP/1.1"
    timeout = 60
    disable_nagle_algorithm = True

    def do_POST(self) -> None:
        self.answer(self.open_stream if self.path.partition("?")[0] == "/streams" else self.push)

    def do_DELETE(self) -> None:
        self.answer(self.finish_stream)

    def open_stream(self) -> None:
        self.read_body(0)
        path = self.server.open_stream(dict(parse_qsl(self.path.partition("?")[2])))
        self.reply(HTTPStatus.CREATED, b"", {"Location": path})

    def push(self) -> None:
        with self.server.using(self.path) as stream:
            body = self.read_body(int(np.prod(stream.shape)))
            ready = stream.session.push(np.frombuffer(body, np.uint8).reshape(stream.shape))
        self.reply_with(ready)

    def finish_stream(self) -> None:
        self.read_body(0)
        with self.server.using(self.path) as stream:
            last = stream.session.flush()
            self.server.close_stream(self.path)
        self.reply_with(last)

    def read_body(self, size: int) -> bytes:
        is_announced = self.headers.get("Content-Length", "0") == str(size)
        if is_announced and len(body := self.rfile.read(size)) == size:
            return body
        raise Refusal(HTTPStatus.BAD_REQUEST, f"Send {size} bytes, with their Content-Length.")

    def answer(self, work: Callable[[], None]) -> None:
        try:
            return work()
        except Refusal as refusal:
            status, message = refusal.args
        except FrameError as error:
            status, message = HTTPStatus.BAD_REQUEST, str(error)
        except DeviceError as error:  # For example, memory cannot hold one more stream.
            status, message = HTTPStatus.SERVICE_UNAVAILABLE, str(error)
        except MtuError as error:
            status, message = HTTPStatus.INTERNAL_SERVER_ERROR, str(error)
        # The request's body may be unread, so the connection cannot take another.
        headers = {"Content-Type": "text/plain; charset=utf-8", "Connection": "close"}
        self.reply(status, f"{message}\n".encode(), headers)

    def reply_with(self, frames: list[np.ndarray]) -> None:
        body = b"".join(frame.tobytes() for frame in frames)
        self.reply(HTTPStatus.OK, body, {"Content-Type": "application/octet-stream"})

    def reply(self, status: HTTPStatus, body: bytes, headers: dict[str, str]) -> None:
        self.send_response(status)
        for name, value in {**headers, "Content-Length": str(len(body))}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_request(self, *_: object, **__: object) -> None:
        """A line for each frame would drown the errors."""


def main() -> None:
    parser = argparse.ArgumentParser(description="Deblur streams of raw frames over HTTP.")
    parser.add_argument("model", nargs="?", help="an ONNX file or a plan; else the shipped model")
    parser.add_argument("--port", type=int, default=8000, help="0 takes a free one")
    parser.add_argument("--most-streams", type=int, default=16)
    parser.add_argument("--idle-seconds", type=float, default=60)
    given = parser.parse_args()
    try:
        with (
            Engine(given.model) as engine,
            Service(engine, given.port, given.most_streams, given.idle_seconds) as service,
            suppress(KeyboardInterrupt),
        ):
            print(f"Listening on http://127.0.0.1:{service.server_port}", flush=True)
            service.serve_forever()
    except (MtuError, OSError, OverflowError) as error:
        parser.exit(1, f"error: {error}\n")


if __name__ == "__main__":
    main()
