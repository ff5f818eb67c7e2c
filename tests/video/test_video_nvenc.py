"""NVENC: our choices, and FFmpeg's real encoder over a stand-in for the driver."""

import os
import re
import subprocess
import sys
from pathlib import Path

import av
import pytest

from mtu_runtime import MtuError
from mtu_video._write.encoders import Quality, choose_encoding
from support.media import frame_times, make_video, video_stream
from support.tools import ROOT, execute, need_program

MTU_RUN = (sys.executable, "-c", "from mtu_video._scripts import run; run()")
pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or "h264_nvenc" not in av.codecs_available,
    reason="this FFmpeg has no NVENC",
)


def chosen(form, **options):
    quality = Quality("hevc_nvenc", **options)
    return choose_encoding(av.VideoFrame(64, 48, form), "mp4", quality, None)


@pytest.mark.parametrize(
    ("form", "wanted"),
    [("gbrp", "gbrp"), ("yuv420p10le", "p010le"), ("gbrp10le", "gbrp10msble")],
)
def test_lossless_takes_a_format_that_nvenc_leaves_alone(form, wanted):
    assert chosen(form, lossless=True).pixel_format == wanted


@pytest.mark.parametrize(
    ("form", "asked", "loss"),
    [
        ("yuv444p12le", None, "beyond 10 bits"),
        ("gbrp16le", "gbrp16le", "beyond 10 bits"),
        ("gbrp", "bgr0", "chroma detail"),
    ],
)
def test_what_nvenc_would_lose_is_refused_or_announced(form, asked, loss):
    with pytest.raises(MtuError, match=loss):
        chosen(form, lossless=True, pixel_format=asked)
    assert loss in " ".join(chosen(form, pixel_format=asked).losses)


def test_crf_zero_is_the_finest_quality_and_not_automatic():
    assert chosen("yuv420p", crf=0).options["cq"] == "1"


@pytest.fixture(scope="module")
def driver(tmp_path_factory):
    folder = tmp_path_factory.mktemp("nvenc")
    source = ROOT / "tests" / "support" / "stub_nvenc.c"
    # FFmpeg insists on finding every CUDA function that it names, though it calls only a few.
    loaded = re.findall(r"/\S*libavcodec\S*", Path("/proc/self/maps").read_text())
    library = next(path for path in loaded if "opencv" not in path)  # OpenCV has one of its own.
    names = {name.decode() for name in re.findall(rb"\0(cu[A-Z]\w+)", Path(library).read_bytes())}
    others = sorted(names - set(re.findall(r"cu[A-Z]\w+", source.read_text())))
    (folder / "others.c").write_text("".join(f"int {n}(void) {{ return 0; }}\n" for n in others))
    options = ("-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-o", folder / "libcuda.so.1")
    execute(need_program("cc"), source, folder / "others.c", *options)
    (folder / "libnvidia-encode.so.1").symlink_to("libcuda.so.1")
    return folder


@pytest.fixture
def encode(driver, identity_onnx, command):
    def run(*arguments, codec="h264", **settings):
        options = ("-x265-params", "info=0") if codec == "hevc" else ()
        frame = Path(make_video(f"frame.{codec}", "-frames", 1, *options))
        after_headers = b"\0\0\1\x28" if codec == "hevc" else b"\0\0\1\6"
        settings |= {"FRAME": frame, "LOG": "sessions"}
        settings["HEADER_BYTES"] = frame.read_bytes().index(after_headers)
        environment = {f"NVENC_{name}": str(value) for name, value in settings.items()}
        return subprocess.run(
            [*MTU_RUN, identity_onnx, "--device", "cpu", "--codec", f"{codec}_nvenc", *arguments],
            env=os.environ | environment | {"LD_LIBRARY_PATH": str(driver)},
            capture_output=True,
            text=True,
            timeout=300,
        ).stderr

    return run


@pytest.mark.slow
def test_a_refused_form_is_tried_again_in_one_that_the_gpu_takes(encode):
    form = ("-pix_fmt", "yuv422p10le", "-vf", "setfield=tff", "-flags", "+ildct", "-c:v", "prores")
    err = encode(make_video("in.mov", *form), "-o", "out.mp4")
    assert "does not encode p210le, so it gets yuv444p." in err, err
    assert "does not encode fields" in err and "the depth beyond 8 bits" in err
    assert len(frame_times("out.mp4")) == 12


@pytest.mark.slow
def test_one_session_at_a_time_runs_on_the_chosen_gpu(encode):
    make_video("in.mp4", "-metadata", "artist=Anna")
    err = encode("in.mp4", "-o", "out.mp4", "--gpu", "1", codec="hevc", SESSIONS=1)
    assert "Wrote 12 frames" in err, err
    assert video_stream("out.mp4")["codec_tag_string"] == "hvc1"
    assert Path("sessions").read_text().splitlines() == ["gpu=1 sessions=1 contexts=1"] * 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "options", "words"),
    [
        ({"API": 12}, (), r"needs NVIDIA driver 5[7-9]\d"),
        ({"SESSIONS": 0}, (), "no encoding session free"),
        ({}, ("--pix-fmt", "nv16"), "YUV422P not supported"),
        ({}, ("--lossless",), "did not come back with no loss"),
    ],
)
def test_a_refusal_names_its_cause(encode, settings, options, words):
    err = encode(make_video("in.mp4", "-vf", "hflip"), "-o", "out.mp4", *options, **settings)
    assert re.search(f"^error: .*{words}", err, re.MULTILINE), err
    assert not Path("out.mp4").exists()
