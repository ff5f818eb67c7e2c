"""Ways in and out of mtu-run, and losing nothing on the way."""

import json
import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import cv2
import numpy as np
import pytest

from support.media import TONE, ffmpeg, frame_times, make_video, samples, video_stream
from support.tools import execute

MTU_RUN = (sys.executable, "-c", "from mtu_video._scripts import run; run()")


@pytest.mark.parametrize(
    "name", ["Ünï cödé [1].MP4", "100%d:a.mkv", "concat:x|y.mov", "pipe:0.mp4", "-x.mp4"]
)
def test_names_are_only_names(unchanged, name):
    path = make_video(Path(name))
    unchanged("--lossless", "--", name)
    assert samples(f"{path.stem}.deblurred{path.suffix}") == samples(name)


def test_name_is_never_a_protocol(unchanged):
    make_video("a.ts")
    unchanged("concat:a.ts|a.ts", "-o", "out.mp4", ok=False).assert_refused("No such file")


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize(
    ("suffix", "channels"), [(".png", 3), (".PNG", 4), (".tif", 3), (".png", 1)]
)
def test_image_folder_keeps_names_depth_and_samples(unchanged, dtype, suffix, channels):
    images = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, (3, 9, 11, channels), dtype)
    Path("100% shots").mkdir()
    for number, image in zip((9, 10, 100), images, strict=True):
        cv2.imwrite(f"100% shots/f{number}{suffix}", image)
    unchanged("100% shots")
    unchanged(f"100% shots/f*{suffix}", "-o", "numbered/%02d.png")
    for index, number in enumerate((9, 10, 100)):
        for name in (f"100% shots.deblurred/f{number}{suffix}", f"numbered/{index + 1:02}.png"):
            np.testing.assert_array_equal(
                cv2.imread(name, cv2.IMREAD_UNCHANGED), images[index].squeeze()
            )


def test_video_to_images_and_back(unchanged):
    unchanged(make_video("in.mkv", "-pix_fmt", "bgr0", "-c:v", "ffv1"), "-o", "frames/")
    unchanged("frames/%06d.png", "-o", "out.mkv", "--lossless", "--fps", "30000/1001")
    assert samples("out.mkv", "rgb24") == samples("in.mkv", "rgb24")
    assert video_stream("out.mkv")["r_frame_rate"] == "30000/1001"
    unchanged("frames/000001.png")
    assert Path("frames/000001.deblurred.png").exists()
    unchanged("frames", "-o", "frames", "--overwrite", ok=False).assert_refused(
        "overwrite the input"
    )


@pytest.mark.parametrize("form", ["yuv420p", "yuv444p10le"])
def test_sits_between_two_ffmpeg_commands(identity_onnx, form):
    given = ffmpeg(
        "-f",
        "lavfi",
        "-i",
        "testsrc=s=63x47:d=0.5",
        "-pix_fmt",
        form,
        "-strict",
        -1,
        "-f",
        "yuv4mpegpipe",
        "-",
    )
    result = execute(*MTU_RUN, identity_onnx, "-", "-o", "-", input=given)
    assert result == given


def test_codec_crf_and_preset_mean_what_they_do_in_ffmpeg(unchanged):
    report = json.loads(
        unchanged(
            make_video("in.mp4"), "-o", "a.mp4", "--crf", 31, "--preset", "ultrafast", "--json"
        ).out
    )
    assert (report["frames"], report["output"]) == (12, "a.mp4")
    assert b"crf=31.0" in Path("a.mp4").read_bytes() and b"subme=0" in Path("a.mp4").read_bytes()
    for codec, name in (
        ("libx265", "hevc"),
        ("libsvtav1", "av1"),
        ("mpeg4", "mpeg4"),
        ("prores_ks", "prores"),
    ):
        unchanged(make_video("in.mp4", size="96x64"), "-o", f"{name}.mkv", "--codec", codec)
        assert video_stream(f"{name}.mkv")["codec_name"] == name


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--codec aac", "no video encoder"),
        ("--codec mpeg4 --lossless", "no lossless mode"),
        ("--codec ffv1 --crf 3", "takes no --crf"),
        ("--preset hurry", "--preset"),
        ("--codec libx264 -o out.webm", "webm"),
        ("--lossless --crf 3", "contradict"),
        ("--start soon", "12.5"),
        ("--start 99", "--start"),
        ("-o out.xyz", ".mkv"),
        ("-o nowhere/out.mp4", "folder"),
        ("-o one.png", "pattern"),
        ("-o in.mp4 --overwrite", "overwrite the input"),
        ("extra.mp4 -o out.mp4", "-o must name a folder"),
        ("--pix-fmt purple", "no pixel format"),
        ("--pix-fmt rgb48le", "yuv420p"),
        ("--pix-fmt gray --lossless", "--pix-fmt"),
        ("--jobs 2 --cluster tcp://127.0.0.1:1", "Leave one out"),
    ],
)
def test_bad_option_is_refused_and_writes_nothing(unchanged, arguments, words):
    unchanged(make_video("in.mp4"), *arguments.split(), ok=False).assert_refused(words)
    assert os.listdir() == ["in.mp4"]


@pytest.mark.usefixtures("without_gpu")
def test_hardware_encoder_with_no_hardware_says_so(unchanged):
    unchanged(make_video("in.mp4"), "--codec", "h264_nvenc", ok=False).assert_refused(
        "h264_nvenc", "GPU"
    )


def test_bad_video_is_refused_in_one_line(unchanged, spoil):
    outcome = unchanged(spoil(make_video(Path("in.mp4"))), ok=False)
    outcome.assert_refused("bad.mp4")
    assert len(outcome.err.splitlines()) == 1


def test_file_with_no_video_or_too_large_a_frame_is_refused(unchanged):
    ffmpeg(*TONE, "sound.m4a")
    unchanged("sound.m4a", ok=False).assert_refused("no video stream")
    Path("huge.y4m").write_text("YUV4MPEG2 W9000 H9000 F25:1 C420\nFRAME\n")
    unchanged("huge.y4m", ok=False).assert_refused("9000x9000", "8192")


def test_existing_output_needs_overwrite_and_links_to_the_input_never_do(unchanged):
    original = Path(make_video("in.mp4")).read_bytes()
    Path("old.mp4").write_text("precious")
    unchanged("in.mp4", "-o", "old.mp4", ok=False).assert_refused("--overwrite")
    assert Path("old.mp4").read_text() == "precious"
    unchanged("in.mp4", "-o", "old.mp4", "--overwrite")
    assert len(frame_times("old.mp4")) == 12
    for link in (os.link, os.symlink):
        link("in.mp4", f"{link.__name__}.mp4")
        unchanged("in.mp4", "-o", f"{link.__name__}.mp4", "--overwrite", ok=False).assert_refused(
            "the input"
        )
    assert Path("in.mp4").read_bytes() == original


@pytest.mark.parametrize("name", ["in.mp4", "in.mkv", "in.ts"])
def test_truncated_input_gives_its_frames_and_a_warning(unchanged, name):
    options = ["-movflags", "faststart"] if name.endswith("mp4") else []
    whole = Path(
        make_video(name, "-vf", "noise=alls=40:allf=t", "-crf", 5, *options, seconds=3)
    ).read_bytes()
    Path(name).write_bytes(whole[: len(whole) // 2 + 77])
    assert "truncated or damaged" in unchanged(name, "-o", "out.mkv").err
    assert 10 < len(frame_times("out.mkv")) < 25


def test_an_end_mark_is_no_damage(unchanged):
    make_video("in.mjpg", "-pix_fmt", "yuvj420p", "-f", "smjpeg", "-c:v", "mjpeg")
    assert "damaged" not in unchanged("in.mjpg").err


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_interrupt_leaves_a_playable_partial_file(identity_onnx, tmp_path, number):
    frame = b"FRAME\n" + bytes(range(256)) * 576
    with subprocess.Popen(
        [*MTU_RUN, identity_onnx, "-", "-o", "out.mp4"],
        cwd=tmp_path,
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as process:
        process.stdin.write(
            b"YUV4MPEG2 W384 H256 F25:1 C420\n" + frame * 60
        )  # returns once it is read
        process.stdin.flush()
        for _ in range(600):
            if any(tmp_path.iterdir()):
                break
            time.sleep(0.05)
        process.send_signal(number)
        assert process.wait(60) == 130 and b"out.partial.mp4" in process.stderr.read()
    assert os.listdir(tmp_path) == ["out.partial.mp4"]
    assert 0 < len(frame_times(tmp_path / "out.partial.mp4")) <= 60


@pytest.mark.parametrize("output", ["out.mkv", "frames/"])
def test_full_disk_is_a_clear_error_and_leaves_no_output(identity_onnx, tmp_path, output):
    make_video(tmp_path / "in.mkv", "-vf", "noise=alls=90:allf=t", "-c:v", "ffv1", size="256x256")
    result = subprocess.run(
        [*MTU_RUN, identity_onnx, "in.mkv", "--lossless", "-o", output],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000)),
    )
    assert (
        result.returncode == 1
        and "Free some space" in result.stderr
        and "Traceback" not in result.stderr
    )
    assert os.listdir(tmp_path) == ["in.mkv"]
