"""Writing a file safely, and the words for a failure to."""

import errno
import os
import stat
from pathlib import Path

import pytest

from mtu_runtime import MtuError
from mtu_runtime._commands.failures import describe_error
from mtu_runtime._core.files import onnx_file_of, replacing, write_whole


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("mode", [0o600, 0o444, 0o664])
def test_a_links_target_is_replaced_and_keeps_its_mode(tmp_path, mode):
    (tmp_path / "store").mkdir()
    target, link = tmp_path / "store" / "model", tmp_path / "link"
    target.write_bytes(b"old")
    target.chmod(mode)
    link.symlink_to("store/model")
    with replacing(link) as temporary:
        temporary.write_bytes(b"new")
        assert temporary.parent == target.parent and not mode_of(temporary) & 0o077
    assert link.is_symlink() and (target.read_bytes(), mode_of(target)) == (b"new", mode)


def test_a_link_is_not_followed_in_a_folder_of_our_own(tmp_path):
    target, link = tmp_path / "theirs", tmp_path / "link"
    target.write_bytes(b"old")
    link.symlink_to(target)
    write_whole(link, b"new", follow_link=False)
    assert (link.read_bytes(), target.read_bytes()) == (b"new", b"old")


def test_what_is_not_a_plain_file_is_never_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to("pipe")
    (tmp_path / "loop").symlink_to("loop")
    for name in ("link", "loop"):
        with pytest.raises(MtuError, match="not a plain file"):
            write_whole(tmp_path / name, b"new")
    assert (tmp_path / "pipe").is_fifo()


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EDQUOT])
def test_a_full_disk_is_called_that_and_costs_nothing(tmp_path, code):
    path, full = tmp_path / "model", OSError(code, os.strerror(code))
    path.write_bytes(b"old")
    with pytest.raises(MtuError) as refused, replacing(path):
        raise full
    for message in (str(refused.value), describe_error(full)):
        assert "disk is full" in message and "permissions" not in message
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"old"]


def test_the_onnx_file_of_a_plan_lies_beside_it():
    names = ("a.b.plan", "a.TRT", "a.onnx", "a.bin")
    found = [onnx_file_of(Path(name)).name for name in names]
    assert found == ["a.b.onnx", "a.onnx", "a.onnx", "a.bin"]
