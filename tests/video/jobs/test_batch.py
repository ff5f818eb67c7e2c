"""Many videos in one command."""

import json
import os
import shutil
from pathlib import Path, PureWindowsPath

import pytest

from mtu_runtime import FrameError
from mtu_video._command.inputs import mirrored, shared_folders
from mtu_video._jobs.restorer import EngineChoice
from support.jobs import interrupted, resumed_from, stop_at
from support.media import TONE, make_video, samples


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


def test_an_output_that_is_not_whole_is_named_and_left_alone(unchanged):
    Path("in").mkdir()
    faults = {
        "trial.mp4": "only 23",
        "empty.mp4": "is empty",
        "text.mp4": "does not play",
        "copy.mp4": "is a copy",
        "compared.mp4": "another size",
        "cut.mkv": "only",
        "longer.mp4": "has 36 frames",
    }
    for name in faults:
        shutil.copy(
            make_video("one.mp4", seconds=2) if name == "trial.mp4" else "one.mp4", f"in/{name}"
        )
    unchanged("in/trial.mp4", "--duration", 1.9)
    Path("in/empty.deblurred.mp4").touch()
    Path("in/text.deblurred.mp4").write_text("hello")
    shutil.copy("one.mp4", "in/copy.deblurred.mp4")
    unchanged("in/compared.mp4", "--compare")
    unchanged("in/cut.mkv", "--codec", "ffv1")
    os.truncate("in/cut.deblurred.mkv", os.path.getsize("in/cut.deblurred.mkv") * 2 // 3)
    make_video("in/longer.deblurred.mp4", seconds=3)
    before = {name: Path("in", name).read_bytes() for name in files("in")}
    outcome = unchanged("in", "--json", ok=False)
    outcome.assert_refused(f"{len(faults)} failed")
    messages = {report["input"]: report["message"] for report in json.loads(outcome.out)["files"]}
    assert all(words in messages[f"in/{name}"] for name, words in faults.items()), messages
    assert before == {name: Path("in", name).read_bytes() for name in files("in")}


@pytest.mark.parametrize("excerpt", [(), ("--start", 0.2, "--duration", 0.3)])
def test_whole_outputs_of_awkward_inputs_are_finished(unchanged, excerpt):
    Path("in").mkdir()
    make_video("in/longer sound.mp4", seconds=0.5, inputs=TONE)
    for name in ("raw.h264", "a.avi", "a.ts", "cut.mkv"):
        make_video(f"in/{name}", "-c:v", "libx264", "-g", 1, rate=25)
    Path("in/joined.ts").write_bytes(Path("in/a.ts").read_bytes() * 2)
    os.truncate("in/cut.mkv", os.path.getsize("in/cut.mkv") * 2 // 3)
    assert set(statuses(unchanged("in", "-o", "out", "--json", *excerpt)).values()) == {"done"}
    assert set(statuses(unchanged("in", "-o", "out", "--json", *excerpt)).values()) == {"skipped"}


def test_a_finished_video_is_known_without_being_read_through(unchanged, monkeypatch):
    names = [make_video(f"a.{suffix}", rate=25) for suffix in ("mp4", "mkv", "ts")]
    unchanged(*names, "-o", "out")
    monkeypatch.setattr("mtu_video._jobs.judging._frames_in", lambda path: pytest.fail(str(path)))
    assert "3 skipped" in unchanged(*names, "-o", "out").err


def test_a_folder_of_images_is_finished_only_when_all_are_there(unchanged):
    for name in "ab":
        Path(name).mkdir()
        make_video(f"{name}/%d.png", "-pix_fmt", "rgb24", seconds=0.25)
    unchanged("a", "b", "-o", "out")
    Path("out/b/2.png").unlink()
    outcome = unchanged("a", "b", "-o", "out", "--json", ok=False)
    assert statuses(outcome) == {"a": "skipped", "b": "failed"} and "only 2" in outcome.err


def test_a_stray_file_does_not_make_a_finished_video_unfinished(unchanged):
    Path("in/a.deblurred.mp4.mtu-progress").mkdir(parents=True)
    Path("in/a.deblurred.mp4.mtu-progress/.DS_Store").touch()
    make_video("in/a.mp4", seconds=0.25)
    assert "1 of 1" in unchanged("in").err and "2 skipped" in unchanged("in").err


def test_an_old_output_is_not_finished_while_its_replacement_is_under_way(unchanged):
    Path("in").mkdir()
    unchanged(make_video("in/a.mp4", seconds=3))
    interrupted(unchanged, 5, "in", "--overwrite", "--lossless")
    assert statuses(unchanged("in", "--lossless", "--json", ok=False))["in/a.mp4"] == "failed"
    assert resumed_from(unchanged("in", "--lossless", "--overwrite").err) >= 5


def test_inputs_on_two_windows_drives_each_get_a_folder():
    def places(*names):
        paths = list(map(PureWindowsPath, names))
        shared = shared_folders([path.parent for path in paths])
        return [mirrored(path, shared).as_posix() for path in paths]

    assert places(r"C:\v\a.mp4", r"c:\V\x\b.mp4") == ["a.mp4", "x/b.mp4"]
    assert places(r"C:\v\a.mp4", r"D:\DCIM\a.mp4", r"\\nas\films\a.mp4") == [
        "C/a.mp4",
        "D/a.mp4",
        "nas/films/a.mp4",
    ]
