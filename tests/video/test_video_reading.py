"""Damage, errors of the system, reaching a segment, and closing."""

import errno
import os
import struct
import sys
from fractions import Fraction
from itertools import islice
from pathlib import Path

import pytest

from mtu_video._read.demuxing import Demuxer
from mtu_video._read.errors import ReadError
from mtu_video.internal import Excerpt, open_source
from support.media import TONE, joined, make_video, patch, probe

NOISY = ("-vf", "noise=alls=60:allf=t")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def warnings_of(name, excerpt=None):
    with open_source(str(name), excerpt or Excerpt()) as source:
        assert list(source.frames())
        return " ".join(source.warnings)


def descriptors_of(name):
    links = Path("/proc/self/fd").iterdir()
    return [int(link.name) for link in links if link.resolve() == Path(name).resolve()]


@pytest.mark.parametrize("suffix", ["flv", "avi", "wmv", "mkv", "ogv", "ts", "y4m", "mov", "gif"])
def test_a_cut_file_gets_a_warning_and_a_whole_one_does_not(command, suffix):
    options = ("-movflags", "faststart") if suffix == "mov" else ()
    inputs = () if suffix in ("y4m", "gif") else (*TONE, "-ar", 44100)
    path = make_video(Path(f"in.{suffix}"), *NOISY, *options, rate=25, seconds=2, inputs=inputs)
    assert not warnings_of(path)
    packets = probe(path, "-select_streams", "v", "-show_packets")["packets"]
    place = next(int(packet["pos"]) for packet in packets[44:] if "pos" in packet)
    # These cuts leave every frame before them whole, so no decoder complains.
    os.truncate(path, place + {"avi": -8, "ts": 3, "y4m": 99}.get(suffix, 0))
    assert "truncated" in warnings_of(path)
    assert not warnings_of(path, Excerpt(duration=Fraction(1, 5)))


def test_a_whole_file_that_overstates_its_length_is_not_damaged(command):
    make_video("in.mkv", "-write_crc32", 0)
    assert not warnings_of(patch("in.mkv", struct.pack(">d", 1000), struct.pack(">d", 9000)))


def test_a_download_that_ends_in_zeros_is_damaged(command):
    content = make_video(Path("in.mkv"), *NOISY, seconds=3).read_bytes()
    Path("in.mkv").write_bytes(content[: len(content) // 2].ljust(len(content), b"\0"))
    assert "damaged" in warnings_of("in.mkv")


def test_a_join_is_no_damage_but_a_lost_packet_is(command):
    assert not warnings_of(joined("in.ts", "", "", ""))
    content = make_video(Path("in.ts"), *NOISY, "-c:v", "libx264", seconds=2).read_bytes()
    middle = len(content) // 376 * 188
    Path("in.ts").write_bytes(content[:middle] + content[middle + 5 * 188 :])
    assert "damaged" in warnings_of("in.ts")


def test_errors_that_the_decoder_paints_over_are_damage(command):
    content = bytearray(make_video(Path("in.avi"), *NOISY, "-c:v", "mpeg4").read_bytes())
    packet = probe("in.avi", "-show_packets")["packets"][0]
    middle = int(packet["pos"]) + int(packet["size"]) // 2
    content[middle : middle + 16] = bytes(16)
    Path("in.avi").write_bytes(content)
    assert "damaged" in warnings_of("in.avi")


def test_a_recording_that_begins_between_keyframes_says_so(command):
    make_video("in.ts", "-c:v", "libx264", "-g", 6, "-bf", 0)
    start = int(probe("in.ts", "-show_packets")["packets"][2]["pos"])
    content = Path("in.ts").read_bytes()
    Path("in.ts").write_bytes(content[: 3 * 188] + content[start:])
    warnings = warnings_of("in.ts")
    assert "between two keyframes" in warnings and "damaged" not in warnings


@on_linux
@pytest.mark.parametrize("suffix", ["mkv", "mov", "ts", "avi", "y4m"])
def test_an_error_of_the_system_is_not_the_end_of_the_file(command, suffix):
    codec = {"y4m": (), "ts": ("-c:v", "libx264", "-qp", 0)}.get(suffix, ("-c:v", "ffv1"))
    name = make_video(f"in.{suffix}", *NOISY, *codec, size="160x120", rate=25, seconds=8)
    with open_source(name, Excerpt()) as source, open(name, "ab") as unreadable:
        (descriptor,) = set(descriptors_of(name)) - {unreadable.fileno()}
        os.dup2(unreadable.fileno(), descriptor)  # The kernel now refuses each read.
        with pytest.raises(ReadError, match=os.strerror(errno.EBADF)):
            list(source.frames())
        assert not source.warnings


def test_a_file_that_shrinks_or_an_image_that_goes_away_is_an_error_of_the_system(command):
    make_video("in.mkv", *NOISY, "-c:v", "ffv1", size="160x120", seconds=4)
    make_video("%d.png", "-pix_fmt", "rgb24")
    for name, harm in (("in.mkv", lambda: os.truncate("in.mkv", 999)), (".", Path("9.png").unlink)):
        with open_source(name, Excerpt()) as source, pytest.raises(ReadError):
            harm()
            list(source.frames())


@on_linux
def test_closing_a_source_closes_every_opening(command):
    with open_source(make_video("in.ts", seconds=4), Excerpt()) as source:
        readers = [source.frames(start) for start in (None, 9000, 200_000)]
        assert all(map(next, readers)) and descriptors_of("in.ts")
    assert not descriptors_of("in.ts")
    source.close()


@pytest.mark.parametrize(
    ("name", "codec", "parts"),
    [
        ("in.ts", "libx264", 1),
        ("in.ts", "libx264", 2),
        ("in.vob", "mpeg2video", 2),
        ("in.flv", "flv", 1),
        ("in.avi", "mpeg4 -bf 2", 1),
    ],
)
def test_a_segment_is_reached_without_reading_all_before_it(
    command, monkeypatch, name, codec, parts
):
    sound = ("-f", "lavfi", "-i", f"sine=r=44100:d={40 // parts}")
    sound = (*sound, "-c:a", "mp2" if name != "in.flv" else "adpcm_swf")
    options = ("-c:v", *codec.split(), "-g", 12, *(("-ps", 100) if name == "in.vob" else ()))
    make_video(name, *options, rate=25, seconds=40 // parts, inputs=sound)
    Path(name).write_bytes(Path(name).read_bytes() * parts)
    read, stored_packets = [], Demuxer.stored_packets

    def counted(demuxer):
        for packet in stored_packets(demuxer):
            read.append(packet.stream_index)
            yield packet

    monkeypatch.setattr(Demuxer, "stored_packets", counted)
    with open_source(name, Excerpt()) as source:
        whole = [(frame.pts, frame.to_ndarray().tobytes()) for frame in source.frames()]
        total = len(read)
        source.last_tick()
        for index in (300, 495, 560, 950):
            read.clear()
            part = islice(source.frames(whole[index][0], 4), 24)
            assert [(f.pts, f.to_ndarray().tobytes()) for f in part] == whole[
                index - 4 : index + 20
            ]
            assert len(read) < total / 4
        assert not source.warnings
