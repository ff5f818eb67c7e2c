"""When the world around a job changes, no work is lost, no file harmed and no wrong output made."""

import errno
import fcntl
import json
import os
import shutil
import stat
from pathlib import Path

import pytest

from mtu_runtime._core import platform
from mtu_video._jobs.delivery import Delivery
from mtu_video._jobs.progress import ProgressFolder
from mtu_video._read.errors import ReadError
from mtu_video._read.source import Source
from mtu_video._write import destination
from mtu_video._write.video_output import VideoOutput
from support.jobs import at_frame, edit_state, interrupted, resumed_from
from support.media import TONE, make_video, samples

PROGRESS = Path("out.mkv.mtu-progress")
USUAL = ("-o", "out.mkv", "--codec", "ffv1")
FRAMES = 48


@pytest.fixture(scope="module")
def videos(tmp_path_factory):
    folder = tmp_path_factory.mktemp("videos")
    make_video(folder / "in.mp4", seconds=4, inputs=TONE)
    make_video(folder / "other.mp4", "-vf", "negate", seconds=4, inputs=TONE)
    return folder


@pytest.fixture
def run(unchanged, videos):
    for name in ("in.mp4", "other.mp4"):
        shutil.copy2(videos / name, name)
    # The usual output is lossless. A test that names another output gives its own options.
    return lambda *more, **options: unchanged(
        "in.mp4", *(() if "-o" in more else USUAL), *more, **options
    )


@pytest.fixture
def stopped(run):
    interrupted(run, 20)
    return next(PROGRESS.glob("work-*"))


def assert_finishes(run, *more, resumed=20):
    assert resumed_from(run(*more).err) >= resumed
    assert samples("out.mkv") == samples("in.mp4")


def failed_after(run, event, frame=20):
    with pytest.MonkeyPatch.context() as patches:
        at_frame(patches, frame, event)
        outcome = run(ok=False)
    assert not Path("out.mkv").exists()
    return outcome


def killed_in(owner, name, run, *more):
    """The function raises what nothing catches, and what it would have done stays undone."""

    def die(*_, **__):
        raise SystemExit(9)

    with pytest.MonkeyPatch.context() as patches:
        patches.setattr(owner, name, die)
        assert run(*more, ok=False).status == 9


def test_an_input_that_goes_away_costs_no_work(run):
    outcome = failed_after(run, lambda: os.rename("in.mp4", "away.mp4"), FRAMES)
    outcome.assert_refused("in.mp4", "card or share", "same command")
    os.rename("away.mp4", "in.mp4")
    assert_finishes(run, resumed=FRAMES)


@pytest.mark.parametrize(("change", "frame"), [(os.replace, FRAMES), (shutil.copyfile, 10)])
def test_an_input_that_changes_is_never_mixed_with_the_old_one(run, videos, change, frame):
    outcome = failed_after(run, lambda: change("other.mp4", "in.mp4"), frame)
    outcome.assert_refused("changed or replaced", "--restart")
    assert not Path("out.partial.mkv").exists()
    shutil.copy2(videos / "in.mp4", "in.mp4")
    done = resumed_from(run().err)
    assert frame <= done <= frame + 15 and samples("out.mkv") == samples("in.mp4")


def test_an_input_that_changes_during_the_join_gives_no_output(run, monkeypatch):
    def join(*arguments, real=VideoOutput.join):
        os.replace("other.mp4", "in.mp4")
        return real(*arguments)

    monkeypatch.setattr(VideoOutput, "join", join)
    run(ok=False).assert_refused("changed or replaced")
    assert not Path("out.mkv").exists()


def test_a_read_error_keeps_only_the_frames_that_had_their_neighbours(run, monkeypatch):
    def frames(*arguments, real=Source.frames, **options):
        for count, frame in enumerate(real(*arguments, **options)):
            if count == 30:
                raise ReadError("The share has gone.")
            yield frame

    with monkeypatch.context() as patches:
        patches.setattr(Source, "frames", frames)
        run(ok=False).assert_refused("share has gone", "28 frames", "same command")
    assert_finishes(run, resumed=28)


def test_a_damaged_image_costs_no_work(unchanged):
    Path("in").mkdir()
    make_video("in/%02d.png", "-pix_fmt", "rgb24")
    Path("in/09.png").write_text("hello")
    unchanged("in", "-o", "out.mkv", ok=False).assert_refused("09.png")
    assert list(PROGRESS.glob("work-*/*.segment"))


def test_an_output_that_appears_in_mid_run_is_left_alone(run, monkeypatch):
    at_frame(monkeypatch, 5, lambda: Path("out.mkv").write_text("precious"))
    assert "appeared during the run" in run().err
    assert Path("out.mkv").read_text() == "precious" and samples("out.new.mkv") == samples("in.mp4")


def test_images_that_appear_in_mid_run_are_left_alone(run, monkeypatch):
    Path("frames").mkdir()
    at_frame(monkeypatch, 5, lambda: Path("frames/000001.png").write_text("precious"))
    arguments = ("-o", "frames")
    run(*arguments, ok=False).assert_refused("exists", "--overwrite")
    assert Path("frames/000001.png").read_text() == "precious"
    assert resumed_from(run(*arguments, "--overwrite").err) == FRAMES


def test_images_that_were_half_delivered_are_finished(run, monkeypatch):
    def replace(source, target, real=destination.replace):
        if len(list(Path("frames").glob("*.png"))) == 5:
            raise OSError(errno.EIO, "Input/output error")
        real(source, target)

    Path("frames").mkdir()
    arguments = ("-o", "frames")
    with monkeypatch.context() as patches:
        patches.setattr(destination, "replace", replace)
        run(*arguments, ok=False).assert_refused("same command")
    assert resumed_from(run(*arguments).err) == FRAMES == len(os.listdir("frames"))


def test_an_output_that_is_lost_after_its_delivery_is_joined_again(run):
    killed_in(ProgressFolder, "note_delivery", run)
    edit_state(PROGRESS, stage="delivered")
    os.remove("out.mkv")
    assert_finishes(run, resumed=FRAMES)


def test_an_older_output_is_not_taken_for_ours_after_a_kill(run):
    run("--codec", "libx264", "--crf", 40)
    killed_in(Delivery, "_remove_partial", run, "--overwrite")
    assert_finishes(run, "--overwrite", resumed=FRAMES)


@pytest.mark.parametrize("stage", ["delivering", "delivered"])
def test_an_edited_stage_gives_no_leave_to_replace_a_file(run, stopped, stage):
    edit_state(PROGRESS, stage=stage, frames=FRAMES)
    shutil.copy("out.partial.mkv", "out.mkv")
    run(ok=False).assert_refused("exists")
    assert Path("out.mkv").read_bytes() == Path("out.partial.mkv").read_bytes() and stopped.is_dir()


def test_an_edited_partial_name_deletes_nothing(run, stopped):
    status = os.stat("other.mp4")
    edit_state(PROGRESS, partial=["other.mp4", status.st_size, status.st_mtime_ns])
    assert_finishes(run)
    assert Path("other.mp4").exists()


def test_a_state_that_makes_no_sense_is_damaged(run, stopped):
    path = PROGRESS / "job.json"
    sound = json.loads(path.read_text())
    edits = [{"token": "../mine"}, {"token": "2024"}, {"job": []}, {"frames": "x"}, {"stage": 1}]
    for text in (*(json.dumps(sound | edit) for edit in edits), "[" * 10**5, "null"):
        path.write_text(text)
        run(ok=False).assert_refused("damaged", "--restart")
    path.unlink()
    run(ok=False).assert_refused("job.json is missing")
    assert list(stopped.glob("*.segment"))


@pytest.mark.parametrize("linked", ["", "job.json", "lock", "work", "hard lock"])
def test_no_link_in_the_progress_is_followed(run, stopped, linked):
    place = {"work": stopped, "hard lock": PROGRESS / "lock"}.get(linked, PROGRESS / linked)
    mine = place.rename("mine").absolute()
    if "lock" in linked:
        mine.write_text("precious")
    (os.link if linked == "hard lock" else os.symlink)(mine, place)

    def content():
        return {path: path.read_bytes() for path in (mine, *mine.rglob("*")) if path.is_file()}

    before = content()
    assert run(ok=False).status == 1
    assert run("--restart", ok=False).status == (0 if linked in ("job.json", "work") else 1)
    assert content() == before


def test_stray_files_in_the_progress_do_no_harm_and_come_to_none(run, stopped):
    (segment,) = stopped.glob("*.segment")
    for name in (
        f"._{segment.name}",
        ".DS_Store",
        "copy of 1.segment",
        f"{segment.stem} 2.segment",
    ):
        (stopped / name).write_bytes(b"\0\5\26\7" * 100)
    (stopped / "5_00000000.segment").mkdir()
    (stopped / "run-away").mkdir()
    (PROGRESS / "work-2024").mkdir()
    (PROGRESS / "work-2024" / "notes").write_text("precious")
    assert_finishes(run)
    assert [path.name for path in PROGRESS.rglob("*")] == ["work-2024", "notes"]


def test_a_late_worker_of_a_discarded_job_adds_nothing_to_the_new_one(run, stopped):
    shutil.copytree(stopped, "late")
    interrupted(run, 3, "--restart")
    shutil.copytree("late", stopped, dirs_exist_ok=True)
    assert 3 <= resumed_from(run().err) < 20 and not PROGRESS.exists()


def test_a_run_of_the_first_release_is_seen_as_busy(run, stopped):
    with (PROGRESS / "lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        run("--restart", ok=False).assert_refused("Another run")


def test_a_share_that_can_neither_lock_nor_flush_a_folder_serves(run, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    def fsync(descriptor, real=os.fsync):
        (refuse if stat.S_ISDIR(os.fstat(descriptor).st_mode) else real)(descriptor)

    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(fcntl, "flock", refuse)
    assert "cannot be locked" in run().err and samples("out.mkv") == samples("in.mp4")
    assert sorted(os.listdir()) == ["in.mp4", "other.mp4", "out.mkv"]


def test_macos_gets_a_full_flush_where_its_disk_has_one(monkeypatch, tmp_path):
    calls, errors = [], [errno.EIO, errno.ENOTSUP, None]

    def control(descriptor, command):
        calls.append(command)
        if code := errors.pop():
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda _: calls.append("fsync"))
    platform.sync(tmp_path)
    platform.sync(tmp_path)
    with pytest.raises(OSError, match="Input/output"):
        platform.sync(tmp_path)
    assert calls == [51, 51, "fsync", 51]


def test_the_date_is_kept_only_when_asked(run):
    os.utime("in.mp4", ns=(10**18, 10**18 + 5))
    run()
    assert os.stat("out.mkv").st_mtime_ns != 10**18 + 5
    run("--keep-date", "--overwrite")
    assert os.stat("out.mkv").st_mtime_ns == 10**18 + 5


def test_each_image_keeps_its_own_date(unchanged):
    Path("in").mkdir()
    make_video("in/%d.png", "-pix_fmt", "rgb24", seconds=0.25)
    for number in (1, 2, 3):
        os.utime(f"in/{number}.png", (0, 1000 * number))
    unchanged("in", "-o", "out", "--keep-date", "--start", 0.04)
    assert [os.stat(f"out/{number}.png").st_mtime for number in (2, 3)] == [2000, 3000]


@pytest.mark.parametrize("output", ["out.mkv", "frames/"])
def test_progress_may_lie_on_another_disk(run, monkeypatch, output):
    def within_one_disk(real):
        def call(source, target, **options):
            if ("scratch" in Path(source).parts) != ("scratch" in Path(target).parts):
                raise OSError(errno.EXDEV, os.strerror(errno.EXDEV))
            real(source, target, **options)

        return call

    for name in ("replace", "link"):
        monkeypatch.setattr(os, name, within_one_disk(getattr(os, name)))
    arguments = interrupted(run, 20, "-o", output, "--work-folder", "scratch")
    assert len(os.listdir("scratch")) == 1 and not list(Path().glob("*progress"))
    Path("elsewhere").mkdir()
    assert not resumed_from(run(*arguments, "-o", f"elsewhere/{output}").err)
    assert resumed_from(run(*arguments).err) >= 20 and not os.listdir("scratch")
    assert set(os.listdir()) == {"in.mp4", "other.mp4", "elsewhere", "scratch", output.strip("/")}


def test_progress_beside_the_output_is_found_in_spite_of_a_work_folder(run, stopped):
    run("--work-folder", "no/such", ok=False).assert_refused("--work-folder", "no folder")
    assert_finishes(run, "--work-folder", "scratch")
