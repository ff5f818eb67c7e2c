"""What changes how the picture is shown, and the date and place."""

import re
import struct
from pathlib import Path

import av
import numpy as np
import pytest
from PIL import Image, ImageCms

from support.media import add_box, box, ffmpeg, make_video, probe, video_stream

DESCRIPTION = (b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd")
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
APPLE = "com.apple.quicktime."
PHONE_TAGS = {
    f"{APPLE}spatial.format-version": "1.0",
    f"{APPLE}location.ISO6709": "+48.8584+002.2945/",
    f"{APPLE}model": "Phone 16",
    f"{APPLE}creationdate": "2024-05-06T07:08:09+0200",
}


def losses(outcome):
    lines = [line for line in outcome.err.splitlines() if "loses" in line]
    assert len(lines) <= 1
    return "".join(lines)


def described(path):
    """FFmpeg's own account of the streams; Debian's is too old to know all of this."""
    av.logging.set_level(av.logging.INFO)
    try:
        with av.open(str(path)) as video:
            stereo = next(video.decode(video=0)).side_data.get("STEREO3D")
            layout = "top and bottom" if stereo and bytes(stereo)[0] == 2 else ""
            return video.dumps_format() + layout
    finally:
        av.logging.set_level(None)


def keyed(tags):
    keys = [box(b"mdta", key.encode()) for key in tags]
    values = [box(b"data", struct.pack(">II", 1, 0), value.encode()) for value in tags.values()]
    return box(
        b"meta",
        box(b"hdlr", bytes(8), b"mdta", bytes(14)),
        box(b"keys", struct.pack(">II", 0, len(keys)), *keys),
        box(b"ilst", *(box(index.to_bytes(4), value) for index, value in enumerate(values, 1))),
    )


SHOWN = {
    "the 360° projection": (
        box(
            b"sv3d",
            box(b"svhd", bytes(5)),
            box(b"proj", box(b"prhd", bytes(16)), box(b"equi", bytes(20))),
        ),
        "equirectangular",
    ),
    "the stereo layout": (box(b"st3d", bytes(4), b"\1"), "top and bottom"),
    "the clean aperture": (box(b"clap", struct.pack(">8I", 48, 1, 40, 1, 0, 1, 0, 1)), "8/8/4/4"),
    "the ICC profile": (box(b"colr", b"prof", PROFILE), "ICC Profile"),
}


@pytest.mark.parametrize("name", SHOWN)
def test_how_the_picture_is_shown_outlives_a_change_of_codec(unchanged, name):
    content, words = SHOWN[name]
    make_video("in.mp4", "-c:v", "mpeg4", seconds=0.25)
    assert words in described(add_box("in.mp4", (*DESCRIPTION, b"mp4v"), content))
    for output in ("out.mp4", "out.mov", "out.mkv", "out.y4m"):
        lost = losses(unchanged("in.mp4", "-o", output))
        assert (words in described(output)) != (name in lost)
    assert words in described("out.mp4") and f"{name}. A ." in lost
    lost = losses(unchanged("in.mp4", "-o", "both.mp4", "--compare"))
    assert (words in described("both.mp4")) == (name == "the ICC profile") != (name in lost)


@pytest.fixture
def phone(command):
    make_video("in.mov", "-metadata", "creation_time=2024-05-06T05:08:09Z", seconds=2)
    add_box("in.mov", (b"moov", b"trak"), keyed({f"{APPLE}camera.lens_model": "Wide 26mm"}))
    add_box("in.mov", (b"moov", b"udta"), box(b"smta", b"slow motion"))
    return add_box("in.mov", (b"moov",), keyed(PHONE_TAGS))


def test_a_camera_s_own_boxes_stay_where_photo_libraries_look(unchanged, phone):
    assert not losses(unchanged(phone, "-o", "out.mov", "--start", 1))
    tags, content = probe("out.mov")["format"]["tags"], Path("out.mov").read_bytes()
    kept = dict(list(PHONE_TAGS.items())[1:]) | {f"{APPLE}creationdate": "2024-05-06T07:08:10+0200"}
    assert kept.items() <= tags.items() and keyed(kept) in content
    assert b"Wide 26mm" in content and b"slow motion" in content and b"spatial" not in content


def test_date_and_place_reach_other_containers_and_the_rest_is_announced(unchanged, phone):
    with open(phone, "ab") as file:
        file.write(box(b"sefd", b"trailer"))
    assert losses(unchanged(phone, "-o", "out.mkv")).endswith("some MP4 boxes (sefd, smta).")
    assert not losses(unchanged("out.mkv", "-o", "back.mp4", "--overwrite"))
    for output in ("out.mkv", "back.mp4"):
        values = probe(output)["format"]["tags"].values()
        assert {"+48.8584+002.2945/", "2024-05-06T05:08:09.000000Z"} <= set(values)
    assert "ISO6709" in losses(unchanged(phone, "-o", "out.ts"))


@pytest.mark.parametrize("output", ["out.mp4", "out.mkv"])
def test_what_is_no_longer_there_is_not_declared(unchanged, output):
    make_video("in.mp4", "-c:v", "libx265", "-tag:v", "hvc1", seconds=0.25)
    eyes = box(b"vexu", box(b"eyes", box(b"stri", bytes(4), b"\3")))
    dolby = box(b"dvvC", bytes([1, 0, 8 << 1, 0x25, 0x40]), bytes(19))
    add_box("in.mp4", (*DESCRIPTION, b"hvc1"), eyes + dolby)
    assert all(word in described("in.mp4").lower() for word in ("dovi", "stereo"))
    lost = losses(unchanged("in.mp4", "-o", output))
    assert lost.endswith("the Dolby Vision metadata and the second eye.")
    assert not re.search("dovi|stereo", described(output).lower())


def captions(path):
    with av.open(str(path)) as video:
        return [bytes(frame.side_data.get("A53_CC", b"")) for frame in video.decode(video=0)]


@pytest.mark.parametrize("name", ["in.ts", "in.vob"])
def test_captions_outlive_a_change_of_codec_or_are_announced(unchanged, name):
    stream = Path(make_video("plain.h264", "-bf", 0, "-x264-params", "slices=1", rate=25))
    sei = b"\0\0\1\x06\x04\x0e\xb5\0\x31GA94\x03\x41\xff\xfc\xc1\xc2\xff\x80"
    Path("in.h264").write_bytes(stream.read_bytes().replace(b"\0\0\1\x41", sei + b"\0\0\1\x41"))
    ffmpeg("-i", "in.h264", "-c:v", "libx264" if name == "in.ts" else "mpeg2video", name)
    for codec in ("libx264", "libx265"):
        assert not losses(unchanged(name, "-o", f"{codec}.mp4", "--codec", codec))
        assert captions(f"{codec}.mp4") == captions(name) == [b""] + [b"\xfc\xc1\xc2"] * 24
    assert "the closed captions" in losses(unchanged(name, "-o", "out.webm"))


@pytest.mark.parametrize("suffix", [".tif", ".png", ".jpg"])
@pytest.mark.parametrize("given", [".tif", ".jpg"])
def test_an_image_keeps_its_profile(unchanged, given, suffix):
    pixels = np.random.default_rng(0).integers(0, 256, (9, 11, 3), np.uint8)
    Image.fromarray(pixels).save(f"in{given}", icc_profile=PROFILE)
    assert "ICC" not in losses(unchanged(f"in{given}", "-o", f"out{suffix}"))
    with Image.open(f"out{suffix}") as image:
        assert image.info["icc_profile"] == PROFILE
        assert ".jpg" in (given, suffix) or np.array_equal(image, pixels)


def test_a_cmyk_profile_is_not_put_on_rgb(unchanged):
    Image.new("CMYK", (16, 16)).save("in.jpg", icc_profile=PROFILE[:16] + b"CMYK" + PROFILE[20:])
    assert "the ICC profile" in losses(unchanged("in.jpg", "-o", "out.png"))
    assert b"iCCP" not in Path("out.png").read_bytes()
    assert "the ICC profile" in losses(unchanged("in.jpg", "-o", "out.mp4"))
    assert b"CMYK" not in Path("out.mp4").read_bytes()


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif"])
def test_a_photo_keeps_its_date_or_says_so(unchanged, suffix):
    exif = Image.Exif()
    exif.update({0x0132: "2020:01:02 03:04:05", 0x0112: 6})
    Image.new("RGB", (32, 16)).save("in.jpg", exif=exif)
    lost = losses(unchanged("in.jpg", "-o", f"out{suffix}"))
    with Image.open(f"out{suffix}") as image:
        assert (
            (image.getexif().get(0x0132) == exif[0x0132]) == (suffix != ".tif") != ("Exif" in lost)
        )
        assert image.size == (16, 32) and image.getexif().get(0x0112, 1) == 1


def test_chroma_siting_outlives_a_change_of_codec(unchanged):
    make_video("in.mkv", "-c:v", "ffv1", "-chroma_sample_location", "topleft", seconds=0.25)
    unchanged("in.mkv", "-o", "out.mp4")
    assert video_stream("out.mp4")["chroma_location"] == "topleft"
