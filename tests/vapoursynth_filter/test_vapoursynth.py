"""The VapourSynth filter, with the real wheel and vspipe.

They need Python 3.12, so they run in an environment of their own, on copies of our packages. The
native library suits any Python, and is not built again.
"""

import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import mtu_runtime
import mtu_weights
from mtu_runtime import Session
from support.media import make_video, rgb
from support.models import panning
from support.tools import ROOT, execute, need_folder

pytestmark = pytest.mark.slow
HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def run(tmp_path_factory, small_onnx):
    """Runs a program of that environment, in the current folder."""
    programs, folder = need_folder("MTU_TEST_VAPOURSYNTH") / "bin", tmp_path_factory.mktemp("vs")
    for package in (mtu_runtime, mtu_weights):
        for place in package.__path__:
            shutil.copytree(place, folder / package.__name__, dirs_exist_ok=True)
    shutil.copytree(ROOT / "runtime" / "mtu_vapoursynth", folder / "mtu_vapoursynth")
    np.save(folder / "frames.npy", panning(64, 64, 96, speed=3))
    variables = os.environ | {
        "PATH": f"{programs}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": f"{folder}{os.pathsep}{HERE}",
        **dict.fromkeys(["XDG_CONFIG_HOME", "XDG_CACHE_HOME"], str(folder)),
        "MTU_TEST_MODEL": str(small_onnx),
        "MTU_TEST_FRAMES": str(folder / "frames.npy"),
    }
    execute("vapoursynth", "config", env=variables)
    return lambda *command: execute(*command, env=variables)


def test_the_filter_in_vapoursynth(run):
    run(
        "python",
        "-m",
        "pytest",
        "-q",
        "--noconftest",
        "-c",
        os.devnull,
        "-p",
        "no:cacheprovider",
        HERE / "inside_vapoursynth.py",
    )


def test_vspipe_writes_what_a_session_gives(run, small_onnx, tmp_path):
    script = tmp_path / "script.vpy"
    script.write_text(
        "import vapoursynth as vs\n"
        "from inside_vapoursynth import MODEL, FRAMES, rgb_clip\n"
        "from mtu_vapoursynth import deblur\n"
        "vs.core.num_threads = 8\n"
        "deblur(rgb_clip(FRAMES[:30]), MODEL).set_output()\n"
    )
    written = np.frombuffer(run("vspipe", "--requests", 8, script, "-"), np.uint8)
    with Session(small_onnx) as session:
        wanted = np.array(list(session.process(panning(30, 32, 48, speed=3))))
    # vspipe writes the planes in FFmpeg's order: green, blue, red.
    assert np.array_equal(
        written.reshape(30, 3, 32, 48), wanted.transpose(0, 3, 1, 2)[:, [1, 2, 0]]
    )


def test_the_example_in_the_docs_runs(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "vapoursynth.md").read_text()
    _, script, line = re.findall(r"^```\w+\n(.*?)^```", page, re.S | re.M)
    Path("deblur.vpy").write_text(script)
    make_video("video.mp4")
    run("bash", "-eo", "pipefail", "-c", line)
    assert rgb("sharp.mkv").shape == rgb("video.mp4").shape


def test_without_vapoursynth_the_import_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "vapoursynth", None)
    with pytest.raises(ModuleNotFoundError, match=r"\[vapoursynth\] extra"):
        import mtu_vapoursynth  # noqa: F401
