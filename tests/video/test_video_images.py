"""Pages, resolutions and texts of images, and images that are cut short."""

import os
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageSequence, PngImagePlugin

from support.media import frame_times, make_video

XMP = '<x:xmpmeta xmlns:x="adobe:ns:meta/">Rating 5</x:xmpmeta>'


def save_pages(name, dtype="u1", **options):
    pages = np.random.default_rng(0).integers(0, 256, (3, 16, 18)).astype(dtype)
    first, *others = map(Image.fromarray, pages)
    first.save(name, save_all=True, append_images=others, **options)
    return pages


@pytest.mark.parametrize("dtype", ["u1", ">u2"])
def test_a_tiff_stack_keeps_its_pages_and_their_tags(unchanged, dtype):
    pages = save_pages("in.tif", dtype, dpi=(300, 150), description="Slide 7")
    assert "warning" not in unchanged("in.tif").err
    with Image.open("in.deblurred.tif") as stack:
        for page, wanted in zip(ImageSequence.Iterator(stack), pages, strict=True):
            assert np.array_equal(page, wanted)
            assert (page.info["dpi"], page.tag_v2[270]) == ((300, 150), "Slide 7")
    unchanged("in.tif", "-o", "out.mp4")
    unchanged("in.tif", "-o", "pages/")
    assert len(frame_times("out.mp4")) == len(os.listdir("pages")) == 3
    unchanged("in.tif", "-o", "one.png", ok=False).assert_refused("one image")


def test_an_animated_png_keeps_its_frames(unchanged):
    save_pages("in.png", duration=40)
    unchanged("in.png")
    assert len(frame_times("in.deblurred.mkv")) == 3


@pytest.mark.parametrize("suffix", [".tif", ".png"])
def test_pages_that_a_sequence_leaves_out_are_announced(unchanged, suffix):
    Path("in").mkdir()
    Image.new("L", (18, 16)).save(f"in/1{suffix}")
    save_pages(f"in/2{suffix}")
    assert "several pages" in unchanged("in").err


@pytest.mark.parametrize("suffix", [".tif", ".png", ".jpg"])
@pytest.mark.parametrize("given", [".tif", ".png", ".jpg"])
def test_resolution_is_kept_and_xmp_is_kept_or_announced(unchanged, given, suffix):
    texts = PngImagePlugin.PngInfo()
    texts.add_itxt("XML:com.adobe.xmp", XMP)
    options = {"pnginfo": texts, "xmp": XMP.encode(), "tiffinfo": {700: XMP.encode()}}
    Image.new("RGB", (16, 16)).save(f"in{given}", dpi=(300, 300), **options)
    err = unchanged(f"in{given}", "-o", f"out{suffix}").err
    with Image.open(f"out{suffix}") as image:
        assert [round(float(dots)) for dots in image.info["dpi"]] == [300, 300]
    is_kept = XMP.encode() in Path(f"out{suffix}").read_bytes()
    assert is_kept != ("the XMP data" in err) and (is_kept or given != suffix)


@pytest.mark.parametrize(
    ("suffix", "form"),
    [
        *((suffix, "rgb24") for suffix in (".png", ".tif", ".dpx")),
        (".exr", "gbrpf32le"),
        (".jpg", "yuvj420p"),
        (".bmp", "bgr24"),
        (".webp", "yuv420p"),
    ],
)
def test_a_truncated_image_is_refused_by_name(unchanged, suffix, form):
    Path("in").mkdir()
    make_video(
        f"in/%d{suffix}",
        "-pix_fmt",
        form,
        "-f",
        "image2",
        *(("-c:v", "libwebp") if suffix == ".webp" else ()),
        seconds=0.25,
    )
    path = Path(f"in/2{suffix}")
    os.truncate(path, path.stat().st_size * 9 // 10)
    unchanged("in", ok=False).assert_refused(str(path), "Replace or remove")
