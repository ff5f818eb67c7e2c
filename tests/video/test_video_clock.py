"""Input time to output time: first over made-up timestamps, then in files."""

from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from mtu_video._metadata.tags import later_date, later_timecode
from mtu_video._read.clock import Clock, Excerpt, rising
from support.media import TONE, ffmpeg, frame_times, make_video, packets, probe, video_stream

TICK = Fraction(1, 1000)
VIDEO, AUDIO, TEXT = range(3)
LENGTHS = {VIDEO: 40, AUDIO: 32, TEXT: 700}
DVD = ("-c:v", "mpeg2video", "-c:a", "ac3")


def recording(start, length, skew):
    """In the order of a file, where the sound is stored `skew` ticks after its picture."""
    times = [(index, at) for index, step in LENGTHS.items() for at in range(0, length, step)]
    return [
        SimpleNamespace(
            stream_index=index,
            pts=start + at,
            dts=start + at,
            duration=LENGTHS[index],
            time_base=TICK,
            is_keyframe=True,
            at=at,
        )
        for index, at in sorted(times, key=lambda t: t[1] + skew * (t[0] == AUDIO) + t[0] / 9)
    ]


def retimed(stored, origin=None, start=0):
    clock = Clock([VIDEO, AUDIO], origin, Excerpt(Fraction(start)), TICK)
    assert [id(packet) for packet in clock.retime(stored)] == [id(packet) for packet in stored]


def offsets(part, streams=(VIDEO, AUDIO)):
    return {packet.pts - packet.at for packet in part if packet.stream_index in streams}


jumps = st.integers(-(2**33), -500) | st.integers(-3000, -500) | st.integers(10_500, 2**33)
lengths, skews = st.integers(1200, 4000), st.integers(-600, 600)


@given(st.integers(0, 2**33), st.lists(st.tuples(lengths, jumps), min_size=1, max_size=4), skews)
def test_jumps_move_every_stream_alike_and_leave_no_gap(start, shape, skew):
    parts = []
    for length, jump in shape:
        parts.append(recording(start, length, skew))
        start += length + jump
    retimed([packet for part in parts for packet in part])
    end = 0
    for part in parts:
        assert offsets(part) == {end}
        end = max(p.pts + p.duration for p in part if p.stream_index != TEXT)


@given(st.integers(-(2**33), -20_000) | st.integers(20_000, 2**33), skews, st.integers(800, 3000))
def test_a_wrap_is_met_by_each_stream_at_its_own_place_in_the_file(jump, skew, at):
    stored = recording(50_000, 6000, skew)
    for packet in stored:
        packet.pts = packet.dts = packet.pts + jump * (packet.at >= at)
    retimed(stored)
    (moved,) = offsets(packet for packet in stored if packet.at >= at)
    assert offsets(packet for packet in stored if packet.at < at) == {0} and moved == 0
    assert offsets((p for p in stored if abs(p.at - at) > 700), [TEXT]) == {0}


@given(st.integers(40, 200), jumps | st.integers(-10_000, 10_000), skews)
@example(40, -500, 528)
@example(170, -9318, 158)
@example(100, 5000, 0)
def test_one_wild_timestamp_moves_no_other(index, jump, skew):
    stored = recording(90_000, 8000, skew)
    wild = stored[index]
    wild.pts = wild.dts = wild.pts + jump
    retimed(stored)
    assert offsets(packet for packet in stored if packet is not wild) == {0}


@given(st.integers(300, 9500), skews)
def test_a_pause_is_kept(pause, skew):
    parts = recording(7000, 2000, skew), recording(9000 + pause, 2000, skew)
    retimed(parts[0] + parts[1])
    assert [offsets(part, LENGTHS) for part in parts] == [{0}, {2000 + pause}]


@given(st.integers(300, 1500), skews)
def test_a_stream_that_steps_back_alone_stays_with_the_others(step, skew):
    stored = recording(0, 8000, skew)
    for packet in stored:
        packet.at -= step * (packet.stream_index == AUDIO and packet.at > 2000)
        packet.pts = packet.dts = packet.at
    retimed(stored)
    assert offsets(stored, LENGTHS) == {0}


@given(st.integers(0, 10**6), st.integers(0, 10**6), st.integers(0, 3))
def test_a_file_clock_keeps_its_zero_and_its_gaps_unless_it_is_an_excerpt(origin, gap, start):
    parts = recording(origin, 2000, 0), recording(origin + 2000 + gap, 2000, 0)
    retimed(parts[0] + parts[1], origin * TICK, start)
    first = -1000 * start if start else origin
    assert [offsets(part, LENGTHS) for part in parts] == [{first}, {first + 2000 + gap}]


@given(st.lists(st.sampled_from(["right"] * 4 + ["repeat", "back", "none", "wild"]), max_size=30))
def test_frames_rise_and_faulty_times_start_no_drift(faults):
    given_times = [0]
    for index, fault in enumerate(faults, 1):
        last = next(time for time in reversed(given_times) if time is not None and time < 10**6)
        times = {"repeat": last, "back": last - 500, "none": None, "wild": 10**7}
        given_times += [times.get(fault, 80 * index - 40), 80 * index]
    frames = [SimpleNamespace(pts=time, duration=40) for time in given_times]
    times = [frame.pts for frame in rising(frames, 40, 1)]
    assert times[::2] == given_times[::2] and all(a < b for a, b in pairwise(times))


@given(
    st.integers(0, 10**6), st.integers(0, 10**6), st.sampled_from([24, 25, 30, 60]), st.booleans()
)
def test_timecodes_add_up(first, second, rate, drops):
    zero = f"00:00:00{';' if drops else ':'}00"
    once = later_timecode(zero, first + second, Fraction(rate))
    assert (
        later_timecode(later_timecode(zero, first, Fraction(rate)), second, Fraction(rate)) == once
    )


def test_timecodes_and_dates_move_in_their_own_form():
    ntsc = Fraction(30000, 1001)
    assert later_timecode("00:00:59;29", 1, ntsc) == "00:01:00;02"
    assert later_timecode("00:09:59;29", 1, ntsc) == "00:10:00;00"
    assert later_timecode("23:59:59:24", 2, Fraction(25)) == "00:00:00:01"
    assert later_date("2023-12-31T23:59:59+0200", Fraction(2)) == "2024-01-01T00:00:01+0200"
    assert later_date("2023", Fraction(2)) == "2023"


@pytest.mark.parametrize("output", ["out.webm", "out.mp4", "out.avi"])
def test_frames_that_share_a_time_start_no_drift(unchanged, output):
    times = r"setts=ts=if(between(N\,1\,3)\,99\,N*33)"
    make_video("in.webm", "-c:v", "libvpx", "-bsf:v", times, rate=15, seconds=2)
    unchanged("in.webm", "-o", output)
    written = sorted(time for time, _ in packets(output, "video"))
    assert len(set(written)) == 30
    assert written[-1] == pytest.approx(0.957, abs=0.02 if "avi" in output else 1e-3)


@pytest.mark.parametrize(
    ("name", "options", "starts"),
    [
        ("in.vob", DVD, (0, 0)),
        ("in.ts", (), (1200, 30)),
        ("in.ts", (), (0, 5000)),
        ("in.ts", (), (95_442,)),  # where 33 bits wrap
        ("in.vob", DVD, (1200,)),
        ("in.flv", ("-c:v", "libx264", "-c:a", "aac"), (1200,)),
        ("in.mkv", ("-c:a", "ac3"), (0, 0)),
    ],
)
def test_joined_or_late_recordings_run_from_zero_in_step(unchanged, name, options, starts):
    parts = [
        Path(make_video(name, *options, "-output_ts_offset", s, rate=25, inputs=TONE)).read_bytes()
        for s in starts
    ]
    Path(name).write_bytes(b"".join(parts))
    assert "warning" not in unchanged(name, "-o", "out.mp4").err
    frames, sound = frame_times("out.mp4"), [time for time, _ in packets("out.mp4", "audio")]
    assert len(frames) == 25 * len(parts) and 0 <= frames[0] < 0.05 and abs(sound[0]) < 0.05
    assert max(np.diff(frames)) < 0.1 and abs(frames[-1] - sound[-1]) < 0.05


def test_sound_before_zero_does_not_move_an_excerpt(unchanged):
    early = ("-itsoffset", -0.5, *TONE)
    options = ("-copyts", "-avoid_negative_ts", "disabled", "-c:a", "flac", "-c:v", "ffv1")
    make_video("in.mkv", *options, inputs=early)
    assert packets("in.mkv", "audio")[0][0] == -0.5
    unchanged("in.mkv", "-o", "out.mkv", "--start", 0.5)
    assert len(frame_times("out.mkv")) == 6


def test_decoding_times_in_the_place_of_presentation_times_give_an_even_rate(unchanged):
    ffmpeg("-i", make_video("in.h264", rate=25), "-c", "copy", "in.mp4")
    unchanged("in.mp4", "-o", "out.mp4")
    np.testing.assert_allclose(np.diff(frame_times("out.mp4"))[5:], 0.04, atol=1e-3)


@pytest.mark.parametrize("output", ["out.mov", "out.mkv"])
def test_excerpt_moves_its_timecode_and_creation_time(unchanged, output):
    tags = ("-timecode", "01:00:00:00", "-metadata", "creation_time=2020-01-01T00:00:00Z")
    unchanged(make_video("in.mov", *tags, rate=25, seconds=2), "-o", output, "--start", 1.2)
    assert {k.lower(): v for k, v in video_stream(output)["tags"].items()}[
        "timecode"
    ] == "01:00:01:05"
    assert probe(output)["format"]["tags"]["creation_time"].startswith("2020-01-01T00:00:01")


@pytest.mark.parametrize("name", ["in.h264", "in.hevc", "in.mjpeg", "in.m2v"])
def test_fps_sets_the_rate_of_a_raw_stream(unchanged, name):
    make_video(name, "-strict", -1, rate=25, size="64x64")
    assert "--fps" not in unchanged(name, "-o", "out.mp4", "--fps", 10, "--start", 1).err
    assert frame_times("out.mp4") == pytest.approx(np.arange(15) / 10)


def test_fps_for_a_video_with_times_gets_a_notice(unchanged):
    assert "--fps does not apply" in unchanged(make_video("in.mp4"), "--fps", 10).err
    assert frame_times("in.deblurred.mp4") == frame_times("in.mp4")
