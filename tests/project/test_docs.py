"""The examples in the docs are run as they stand."""

import os
import re
import sys
import sysconfig

import pytest

from support.media import make_video
from support.tools import ROOT, execute

PAGES = [ROOT / "README.md", ROOT / "weights" / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.S | re.M
    )


def test_commands_and_python_run(tmp_path):
    make_video(tmp_path / "video.mp4")
    path = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": path, "XDG_CACHE_HOME": str(tmp_path)}}
    execute(
        "bash",
        "-eo",
        "pipefail",
        "-c",
        "".join(
            block
            for page in ("commands.md", "video.md", "long-jobs.md")
            for block in blocks(page, "sh")
        ),
        **options,
    )
    assert all(
        (tmp_path / name).exists()
        for name in ("video.deblurred.mp4", "trial.mp4", "piped.mkv", "restored/2024/video.mp4")
    )
    (example,) = blocks("embedding.md", "python")
    assert execute(sys.executable, "-c", example, **options) == b"(48, 64, 3)\n" * 12


@pytest.mark.parametrize("language", ["c", "cpp"])
def test_shown_programs_are_the_tested_ones(language):
    source = ROOT / "runtime" / "cpp" / "examples" / f"stream.{language}"
    assert blocks("embedding.md", language) == [source.read_text()]


def test_links_lead_somewhere():
    links = [
        page.parent / link
        for page in PAGES
        for link in re.findall(r"\]\(([^):#]+)[#)]", page.read_text())
    ]
    assert links and not [link for link in links if not link.exists()]
