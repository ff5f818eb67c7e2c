"""The clock, the backlog, the waits and the figures of a live run, on made-up moments."""

import math
from fractions import Fraction
from types import SimpleNamespace

import av
import pytest

from mtu_video._live import backlog, network
from mtu_video._live.backlog import Backlog, Picture
from mtu_video._live.delays import Delays
from mtu_video._live.options import LiveOptions
from mtu_video._live.timeline import Timeline


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    for module in (backlog, network):
        monkeypatch.setattr(module, "time", clock)
    return clock


def placed(timeline, stream, seconds, arrival):
    stamp = round(1000 * seconds)
    packet = SimpleNamespace(stream_index=stream, pts=stamp, dts=stamp, time_base=Fraction(1, 1000))
    timeline.place(packet, arrival)
    return packet.pts / 1000


@pytest.mark.parametrize("restart", [0, 9000])
def test_after_a_jump_both_streams_go_on_by_the_time_that_passed(restart):
    line = Timeline()
    assert [placed(line, 0, 500, 7), placed(line, 1, 500.1, 7), placed(line, 0, 501, 8)] == [
        0,
        0.1,
        1,
    ]
    assert [placed(line, 0, restart + 1, 11), placed(line, 1, restart + 0.9, 11.5)] == [4, 3.9]


def test_a_stall_and_a_burst_keep_the_streams_own_times():
    line = Timeline()
    assert [placed(line, 0, time, 30 * bool(time)) for time in (0, 1, 2, 30)][:3] == [0, 1, 2]
    line = Timeline()
    placed(line, 0, 5, 0)
    line.forget_offsets()
    assert placed(line, 0, 5.5, 3) == 3


def filled(clock, count, keyframes=10):
    waiting = Backlog(LiveOptions(max_delay=2))
    for number in range(count):
        packet = av.Packet(100)
        packet.pts, packet.is_keyframe, clock.now = number, number % keyframes == 0, number / 20
        waiting.put(Picture(packet, None, clock.now))
    return waiting


def test_only_what_is_late_and_not_needed_is_skipped(clock):
    assert filled(clock, 30).take(0).packet.pts == 0
    waiting = filled(clock, 45)
    assert waiting.take(0).packet.pts == waiting.skipped == 20
    clock.now += 1
    assert waiting.take(0).packet.pts == waiting.skipped + 1 == 40


def test_a_stream_with_no_keyframes_cannot_fill_the_memory(clock, monkeypatch):
    monkeypatch.setattr(backlog, "_MOST_BYTES", 1000)
    waiting = filled(clock, 100, keyframes=95)
    assert waiting.take(0).packet.pts == waiting.skipped == 95


@pytest.mark.parametrize(
    ("patience", "wanted"),
    [(math.inf, [0.25, 0.5, 1, 2, 4, 8, 8]), (2, [0.25, 0.5, 1, 0.25]), (0, [])],
)
def test_the_waits_double(clock, patience, wanted):
    waits = []

    def wait(seconds):
        waits.append(seconds)
        clock.now += seconds

    backoff = network.Backoff(patience, SimpleNamespace(wait=wait))
    backoff.begin_outage()
    while len(waits) < 7 and backoff.wait():
        pass
    assert waits == wanted


def test_percentiles():
    delays = Delays()
    assert delays.percentile(50) is None
    for count in range(10_000, 0, -1):
        delays.add(count / 1000)
    assert (delays.percentile(50), delays.percentile(99)) == (5, 9.9)
    assert len(delays._counts) < 2000
