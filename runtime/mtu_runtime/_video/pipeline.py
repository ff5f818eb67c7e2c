"""Decoding, restoring and encoding at once, through bounded queues."""

import queue
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import av
import av.filter
import numpy as np

from .colour import add_change, to_rgb
from .image_sink import ImageSink
from .source import Source
from .video_sink import VideoSink

Restore = Callable[[Iterable[np.ndarray]], Iterator[np.ndarray]]

_QUEUED = 3  # frames on each side of the model
_PACKETS_PER_BATCH = 256
_POLL_SECONDS = 0.1


@dataclass
class _Work:
    packets: list[av.Packet]
    frame: av.VideoFrame | None = None
    before: np.ndarray | None = None
    after: np.ndarray | None = None


class Pipeline:
    """After `run`, the sink holds `written` frames, whatever `failure` ended the input early."""

    def __init__(self, source: Source, sink: VideoSink | ImageSink, *, compare: bool) -> None:
        self._source, self._sink, self._compare = source, sink, compare
        self._decoded: queue.Queue[_Work | None] = queue.Queue(_QUEUED)
        self._restored: queue.Queue[_Work | None] = queue.Queue(_QUEUED)
        self.stop = threading.Event()
        self.written = 0
        self.failure: BaseException | None = None
        self._write_failure: BaseException | None = None

    def run(self, restore: Restore, on_frame: Callable[[], Any]) -> None:
        # The reader may be stuck on a silent pipe, so nothing waits for it.
        threading.Thread(target=self._read, daemon=True).start()
        writer = threading.Thread(target=self._write, args=(on_frame,))
        writer.start()
        held: deque[_Work] = deque()
        try:
            for after in restore(self._inputs(held)):
                work = held.popleft()
                work.after = after
                self._restored.put(work)
        except Exception as error:
            self.failure = error
        finally:
            self.stop.set()
            self._restored.put(None)
            writer.join()
        if self._write_failure:
            raise self._write_failure

    def _inputs(self, held: deque[_Work]) -> Iterator[np.ndarray]:
        while not self.stop.is_set():
            try:
                work = self._decoded.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
            if work is None:
                return
            if work.before is None:
                self._restored.put(work)
            else:
                held.append(work)
                yield work.before

    def _read(self) -> None:
        packets: list[av.Packet] = []
        try:
            for item in self._source.items:
                if isinstance(item, av.VideoFrame):
                    work = _Work(packets, item, to_rgb(item))
                else:
                    packets.append(item)
                    if len(packets) < _PACKETS_PER_BATCH:
                        continue
                    work = _Work(packets)
                packets = []
                if not self._offer(work):
                    return
        except Exception as error:
            self.failure = error
        self._offer(_Work(packets))
        self._offer(None)

    def _offer(self, work: _Work | None) -> bool:
        while not self.stop.is_set():
            try:
                self._decoded.put(work, timeout=_POLL_SECONDS)
                return True
            except queue.Full:
                continue
        return False

    def _write(self, on_frame: Callable[[], Any]) -> None:
        while work := self._restored.get():
            if self._write_failure:  # keep draining, so that the model's thread never blocks
                continue
            try:
                for packet in work.packets:
                    self._sink.write_packet(packet)
                if work.frame is not None and work.before is not None and work.after is not None:
                    original = _copy(work.frame) if self._compare else None
                    add_change(work.frame, work.before, work.after)
                    self._sink.write_frame(original, work.frame)
                    self.written += 1
                    on_frame()
            except Exception as error:
                self._write_failure = error
                self.stop.set()


def _copy(frame: av.VideoFrame) -> av.VideoFrame:
    """A second reference to the pixels, which keeps them when `frame` is made writable."""
    graph = av.filter.Graph()
    entry = graph.add_buffer(
        width=frame.width, height=frame.height, format=frame.format, time_base=frame.time_base
    )
    graph.link_nodes(entry, graph.add("buffersink")).configure()
    graph.push(frame)
    copy = graph.pull()
    assert isinstance(copy, av.VideoFrame)
    return copy
