"""mtu-run --preview, as far as it can be seen with no browser."""

import json
import os
import shlex
import webbrowser
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from mtu_video._preview import estimate
from mtu_video._preview.display import Display
from mtu_video._preview.preview import Trial, _affordable_extent
from mtu_video._preview.settings import Setting
from mtu_video._preview.shells import quoted
from mtu_video._read.opening import open_source
from mtu_video._read.source import Excerpt
from support.media import make_video, write_frames
from support.previews import filmed, stills
from support.tools import execute, need_program


@pytest.fixture(autouse=True)
def brief_timing_and_no_desktop(monkeypatch):
    monkeypatch.setattr(estimate, "_ENOUGH_SECONDS", 0)
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)


@pytest.fixture
def preview(unchanged):
    return lambda *arguments: json.loads(unchanged("--preview", "--json", *arguments).out)


@pytest.mark.slow
def test_json_gives_the_moments_and_each_shipped_setting(command):
    write_frames("in.mp4", filmed([0] * 8 + [5] * 6, size=(48, 32)), "-pix_fmt", "yuv420p")
    report = json.loads(command("run", "in.mp4", "--preview", "--json", "--stacks", 4).out)
    assert sorted(os.listdir()) == ["in.mp4", "in.preview.html"]
    assert (report["output"], report["frames"]) == ("in.preview.html", 14)
    sharp, blurred = report["moments"]
    assert (blurred["kind"], sharp["kind"]) == ("blurred", "sharp")
    assert sharp["time"] < 8 / 25 <= blurred["time"] and not report["little_blur"]
    assert [(setting["stacks"], setting["command"]) for setting in report["settings"]] == [
        (4, "mtu-run in.mp4 --stacks 4"),
        (2, "mtu-run in.mp4"),
        (1, "mtu-run in.mp4 --stacks 1"),
    ]
    assert all(setting["seconds"] > 0 for setting in report["settings"])
    assert len({picture.tobytes() for picture in stills("in.preview.html", 1)}) == 4


def test_the_command_keeps_the_other_options_and_runs(preview, command, identity_onnx):
    make_video("./-it's $HOME.mp4")
    kept = ["--crf", "20", "--encoder-option", "tune=film", "--duration", "0.5", "--no-scene-cuts"]
    set_on_page = ["--scale", "1/3", "--strength", "0.5", "--skip-still"]
    report = preview("-o", "p.html", "--overwrite", *kept, *set_on_page, "--", "-it's $HOME.mp4")
    words = shlex.split(report["settings"][0]["command"])
    assert words[1:] == [
        str(identity_onnx),
        "./-it's $HOME.mp4",
        *kept,
        "--threads",
        "1",
        *set_on_page,
    ]
    assert json.loads(command("run", *words[1:], "--json").out)["frames"] == report["frames"] == 6


@pytest.mark.parametrize(
    ("speed", "encoding", "options", "suggestions"),
    [
        (4, [], [], []),
        (0, [], [], ["--skip-still"]),
        (0, [], ["--skip-still"], []),
        (4, ["-flags", "+ildct"], [], ["--deinterlace"]),
        (4, ["-vf", "tinterlace=4,setfield=prog"], [], ["--deinterlace"]),
        (4, ["-vf", "tinterlace=4", "-flags", "+ildct"], ["--deinterlace"], []),
    ],
)
def test_it_suggests_only_what_helps(preview, speed, encoding, options, suggestions):
    write_frames("in.mp4", filmed([speed] * 16, 0, (96, 64)), *encoding, "-crf", 10)
    assert preview("in.mp4", *options)["suggestions"] == suggestions


@pytest.mark.parametrize(
    ("step", "extent"), [(0.5, (4, (640, 400))), (7, (3, (512, 320))), (60, (2, (384, 240)))]
)
def test_a_slow_machine_shows_less(tmp_path, step, extent):
    path = make_video(tmp_path / "in.y4m", "-frames", 1, size="1920x1080")
    trial = Trial(Setting(2, 1), None, estimate.Pace(0, step, 0, shares_cpu=True))
    with open_source(str(path), Excerpt()) as source:
        assert _affordable_extent(source, Display(source), [trial]) == extent


def test_it_says_when_there_is_little_blur(unchanged):
    write_frames("in.mp4", filmed([6] * 8, 0))
    assert "little motion blur" in unchanged("in.mp4", "--preview").err


@pytest.mark.parametrize(
    ("made", "name", "options", "page"),
    [
        ("a/%d.png", "a", ["-pix_fmt", "rgba"], "a.preview.html"),
        ("a/%d.exr", "a/*.exr", ["-pix_fmt", "gbrpf32le"], "a.preview.html"),
        ("one.png", "one.png", ["-frames", 1, "-pix_fmt", "gray16be"], "one.preview.html"),
        ("odd.mkv", "odd.mkv", ["-s", "33x17", "-c:v", "ffv1"], "odd.preview.html"),
        ("pq.mkv", "pq.mkv", ["-pix_fmt", "yuv420p10", "-color_trc", 16], "pq.preview.html"),
    ],
)
def test_other_kinds_of_input_get_a_page(preview, made, name, options, page):
    Path("a").mkdir()
    make_video(made, *options, seconds=0.3)
    assert Path(preview(name)["output"]).samefile(page)
    before, after = stills(page, 0)
    assert np.array_equal(before, after) and before.std() > 20


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["in.mp4", "in.mp4"], "one video"),
        (["-"], "must seek"),
        (["rtsp://me:secret@127.0.0.1:9/a"], "must seek"),
        (["in.mp4", "-o", "http://127.0.0.1:9/p.html"], "writes a file"),
        (["in.mp4", "-o", "out.mp4"], "End it in .html"),
        (["in.mp4", "-o", "-"], "End it in .html"),
        (["in.mp4", "-o", "none/p.html"], "folder does not exist"),
        (["in.mp4", "-o", "old.html"], "pass --overwrite"),
        (["in.mp4", "-o", "link.html", "--overwrite"], "would overwrite the input"),
        (["in.mp4", "--codec", "none"], "none"),
        (["missing.mp4"], "Check the path"),
    ],
)
def test_a_refusal_changes_nothing(unchanged, arguments, words):
    os.link(make_video("in.mp4"), "link.html")
    Path("old.html").write_text("mine")
    files = {path: path.read_bytes() for path in Path().iterdir()}
    unchanged(*arguments, "--preview", ok=False).assert_refused(words)
    assert files == {path: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize(("display", "options"), [("", []), (":0", []), (":0", ["--json"])])
def test_it_opens_the_page_on_a_desktop(unchanged, monkeypatch, display, options):
    opened = []
    monkeypatch.setattr(webbrowser, "open", opened.append)
    monkeypatch.setenv("DISPLAY", display)
    unchanged(make_video("a #1.mp4", seconds=0.2), "--preview", *options)
    wanted = f"{Path.cwd().as_uri()}/a%20%231.preview.html"
    assert opened == ([wanted] if display and not options else [])


@pytest.mark.parametrize("scale", [1, 0.5])
def test_the_estimate_is_for_whole_frames_though_a_part_is_timed(monkeypatch, scale):
    """A stand-in engine moves a stand-in clock on, by two seconds for each 1080p frame."""
    pixels = []

    def process(frames):
        return (pixels.append(frame.size // 3) for frame in frames)

    session = nullcontext(SimpleNamespace(process=process))
    engine = SimpleNamespace(info=SimpleNamespace(device="cpu"), session=lambda **_: session)
    clock = SimpleNamespace(perf_counter=lambda: 2 * sum(pixels) / (1920 * 1080))
    monkeypatch.setattr(estimate, "time", clock)
    model = estimate.time_model(engine, scale, np.zeros((1080, 1920, 3), np.uint16))
    pace = estimate.Pace(0.25, model, 0.75, shares_cpu=True)
    assert max(pixels) < 1920 * 1080 / 2
    assert [pace.seconds(100), pace.seconds(100, skipped_share=0.75)] == pytest.approx([300, 150])
    on_gpu = estimate.Pace(0.25, 0.5, 0.75, shares_cpu=False)
    assert on_gpu.seconds(100) == 75


@settings(max_examples=10)
@given(st.lists(st.binary().map(lambda name: os.fsdecode(name.replace(b"\0", b""))), min_size=1))
@example(['it\'s \\ "$(a)" `b` !c *', "~", "é\u202e\r\n", "", "a=b", "{a,b}"])
def test_a_shell_reads_the_words_back(words):
    line = quoted(["printf", "%s\\0", *words], "sh")
    assert line.replace("\n", "").isprintable()
    for shell in ("sh", "bash"):
        printed = execute(need_program(shell), "-c", line)
        assert printed.split(b"\0")[:-1] == list(map(os.fsencode, words))


def test_the_quoting_for_windows():
    words = ["mtu-run", "it's 100%PATH% $x.mp4", "C:\\a b\\", "--scale", "0.5"]
    assert quoted(words, "PowerShell") == (
        "mtu-run 'it''s 100%PATH% $x.mp4' 'C:\\a b\\' --scale 0.5"
    )
    assert quoted(words, "cmd") == (
        'mtu-run "it\'s 100"^%"PATH"^%" $x.mp4" "C:\\a b\\\\" --scale 0.5'
    )
