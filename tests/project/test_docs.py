"""The examples in the docs are run as they stand, unless one is marked as unable to run here."""

import os
import re
import shutil
import sys
import sysconfig

import pytest

from mtu_weights import DEFAULT_MODEL
from support.media import make_video
from support.pairs import write_pairs
from support.tools import ROOT, execute

PAGES = [ROOT / "README.md", ROOT / "weights" / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^(<!-- not run: [^\n]+ -->\n)?```(\w+)\n(.*?)^```", re.S | re.M)
INTERPRETERS = {
    "sh": ("bash", "-eo", "pipefail", "-c"),
    "bash": ("bash", "-eo", "pipefail", "-c"),
    "python": (sys.executable, "-c"),
}
FILES_MADE = {
    "README.md": ["video.preview.html", "video.deblurred.mp4"],
    "docs/preview.md": ["video.preview.html", "report.html"],
    "docs/commands.md": ["trial.mp4"],
    "docs/video.md": ["piped.mkv", "small.mp4", "fields.mp4"],
    "docs/long-jobs.md": ["restored/2024/video.mp4"],
    "docs/training.md": ["mine.safetensors", "video.deblurred.mp4"],
}
PRINTED = {"docs/embedding.md": b"(48, 64, 3)\n" * 12}


def blocks(page, language):
    return [code for _, kind, code in BLOCK.findall(page.read_text()) if kind == language]


def runnable(page):
    found = BLOCK.findall(page.read_text())
    return [(kind, code) for mark, kind, code in found if kind in INTERPRETERS and not mark]


@pytest.mark.slow
@pytest.mark.parametrize("name", [str(p.relative_to(ROOT)) for p in PAGES if runnable(p)])
def test_commands_and_python_run(tmp_path, name):
    make_video(tmp_path / "video.mp4")
    write_pairs(tmp_path / "pairs", size=(124, 128))  # large enough for the default patch
    if "mtu-export" not in "".join(code for _, code in runnable(ROOT / name)):
        shutil.copy(DEFAULT_MODEL, tmp_path / "engine.onnx")
    path = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    variables = {"PATH": path, "XDG_CACHE_HOME": str(tmp_path), "BROWSER": "true"}
    options = {"cwd": tmp_path, "env": os.environ | variables}
    printed = [
        # Training is cut short, which is the only change made to an example.
        execute(*INTERPRETERS[kind], re.sub(r"--steps \d+", "--steps 1", code), **options)
        for kind, code in runnable(ROOT / name)
    ]
    assert not [file for file in FILES_MADE.get(name, []) if not (tmp_path / file).exists()]
    assert name not in PRINTED or PRINTED[name] in printed


def test_no_command_hides_in_a_block_of_text():
    command = re.compile(r"^(mtu-\w+|pip|cmake|scripts/\w+) (?!\d)", re.M)
    assert not [(p.name, code) for p in PAGES for code in blocks(p, "text") if command.search(code)]


@pytest.mark.parametrize("language", ["c", "cpp"])
def test_shown_programs_are_the_tested_ones(language):
    source = ROOT / "runtime" / "cpp" / "examples" / f"stream.{language}"
    assert blocks(ROOT / "docs" / "embedding.md", language) == [source.read_text()]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    links = [
        (page.parent / file if file else page, anchor)
        for page in PAGES
        for file, anchor in re.findall(r"\]\(([^):#\s]*)(?:#([^)]*))?\)", page.read_text())
        if file or anchor
    ]
    assert links and not [file for file, _ in links if not file.exists()]
    assert not [
        (file.name, anchor) for file, anchor in links if anchor and anchor not in anchors(file)
    ]
