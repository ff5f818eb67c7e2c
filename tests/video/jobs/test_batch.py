"""Many videos in one command."""

import json
import shutil
from pathlib import Path

import pytest

from mtu_runtime import FrameError
from mtu_video._jobs.restorer import EngineChoice
from support.jobs import resumed_from, stop_at
from support.media import make_video, samples


def files(folder="."):
    return sorted(
        str(path.relative_to(folder)) for path in Path(folder).rglob("*") if path.is_file()
    )


def statuses(outcome):
    return {report["input"]: report["status"] for report in json.loads(outcome.out)["files"]}


@pytest.fixture
def archive(command):
    Path("in/2020/trip").mkdir(parents=True)
    make_video("in/a.mp4", seconds=0.25)
    make_video("in/2020/trip/b.MOV", size="32x32", seconds=0.25)
    make_video("in/poster.jpg", "-pix_fmt", "yuvj420p", "-frames", 1)
    for name in ("in/notes.txt", "in/._a.mp4"):
        Path(name).write_text("not a video")


@pytest.mark.usefixtures("archive")
def test_a_folder_is_mirrored_with_one_engine(unchanged, monkeypatch):
    loads, real = [], EngineChoice.open
    monkeypatch.setattr(EngineChoice, "open", lambda *given: loads.append(1) or real(*given))
    outcome = unchanged("in", "-o", "out", "--lossless", "--json")
    assert files("out") == ["2020/trip/b.MOV", "a.mp4"] and len(loads) == 1
    assert all(samples(f"out/{name}") == samples(f"in/{name}") for name in files("out"))
    reports = json.loads(outcome.out)["files"]
    assert [(r["output"], r["frames"]) for r in reports] == [(f"out/{n}", 3) for n in files("out")]
    assert "All videos" in outcome.err and "2 of 2 videos done" in outcome.err


@pytest.mark.usefixtures("archive")
def test_finished_outputs_are_skipped_and_never_taken_as_inputs(unchanged):
    unchanged("in", "-o", "in/sharp")
    unchanged("in")
    made = files()
    assert len(made) == 5 + 4 and "in/a.deblurred.mp4" in made
    for options in ((), ("-o", "in/sharp")):
        assert set(statuses(unchanged("in", "--json", *options)).values()) == {"skipped"}
    again = statuses(unchanged("in/a.mp4", "in/a.deblurred.mp4", "--overwrite", "--json"))
    assert list(again.values()) == ["done", "skipped"] and files() == made


def test_a_bad_file_fails_alone(unchanged):
    Path("bad.mp4").write_text("hello")
    names = ["bad.mp4", make_video("good.mp4", seconds=0.25), "missing.mp4"]
    outcome = unchanged(*names, "--json", ok=False)
    outcome.assert_refused("1 of 3", "'bad.mp4', 'missing.mp4'")
    assert statuses(outcome) == dict(zip(names, ["failed", "done", "failed"], strict=True))
    assert Path("good.deblurred.mp4").exists()


def test_a_first_video_that_the_engine_refuses_fails_alone(unchanged, monkeypatch):
    def small_plan(choice, source, options, real=EngineChoice.open):
        if source.first.width > 32:
            raise FrameError("The plan takes no frames of that size.")
        return real(choice, source, options)

    monkeypatch.setattr(EngineChoice, "open", small_plan)
    names = [make_video(f"{size}.mp4", size=size, seconds=0.25) for size in ("64x48", "32x32")]
    assert list(statuses(unchanged(*names, "--json", ok=False)).values()) == ["failed", "done"]


def test_namesakes_get_outputs_of_their_own(unchanged):
    Path("x").mkdir()
    names = [make_video(name, rate=25, seconds=0.2) for name in ("a.mpg", "a.mkv", "x/a.mkv")]
    unchanged(*names, "-o", "out")
    assert files("out") == ["a.mkv", "a.mpg.mkv", "x/a.mkv"]


def test_an_output_never_replaces_another_input(unchanged):
    Path("x/x").mkdir(parents=True)
    names = [make_video(name, seconds=0.25) for name in ("a.mp4", "x/a.mp4")]
    before = Path("x/a.mp4").read_bytes()
    assert "belongs to another" in unchanged(*names, "-o", "x", "--overwrite", ok=False).err
    assert Path("x/a.mp4").read_bytes() == before


def test_a_stopped_batch_goes_on_in_the_middle_of_its_video(unchanged, monkeypatch):
    Path("in").mkdir()
    for name in "abc":
        make_video(f"in/{name}.mp4", seconds=2)
    with monkeypatch.context() as patches:
        stop_at(patches, 24 + 5)
        outcome = unchanged("in", "--json", ok=False)
    assert outcome.status == 130
    assert list(statuses(outcome).values()) == ["done", "interrupted", "interrupted"]
    outcome = unchanged("in")
    assert resumed_from(outcome.err) >= 5 and "2 of 5" in outcome.err and len(files("in")) == 6


def test_a_model_is_told_from_a_video_by_what_it_is(command, identity_onnx):
    shutil.copy(identity_onnx, "model.mp4")
    shutil.copy(make_video("a.mp4", seconds=0.25), "b.onnx")
    command("run", "model.mp4", "a.mp4", "--lossless")
    assert samples("a.deblurred.mp4") == samples("a.mp4")
    assert "2 of 2" in command("run", "b.onnx", "a.mp4", "-o", "out").err
    command("run", "model.mp4", ok=False).assert_refused("is a model")
    command("run", "missing.onnx", "a.mp4", "b.onnx", "-o", "other", ok=False).assert_refused(
        "missing"
    )


def test_a_folder_of_frames_is_still_one_clip(unchanged):
    Path("in").mkdir()
    make_video("in/%d.png", "-pix_fmt", "rgb24", seconds=0.25)
    make_video("in/preview.mp4", seconds=0.25)
    assert "taken as 3 frames" in unchanged("in").err
    assert files("in.deblurred") == ["1.png", "2.png", "3.png"]
    unchanged("in/1.png", "in/2.png", ok=False).assert_refused("quote the pattern")
    shutil.copytree("in", "other")
    unchanged("in", "other", "-o", "out")
    assert files("out")[::3] == ["in/1.png", "other/1.png"]
