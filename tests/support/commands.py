"""The `command` fixture, which needs no PyTorch."""

import sys
from dataclasses import dataclass

import pytest

from mtu_runtime import _commands


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    def assert_refused(self, *words):
        line = self.err.splitlines()[-1]
        assert self.status == 1 and line.startswith("error: "), self.err
        assert all(word in line for word in words), line


@pytest.fixture
def command(capfd, monkeypatch, tmp_path):
    """Runs a console script in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments, ok=True):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        capfd.readouterr()
        with pytest.raises(SystemExit) as ended:
            getattr(_commands, name)()
        outcome = Outcome(ended.value.code or 0, *capfd.readouterr())
        assert outcome.status == 0 or not ok, outcome.err
        return outcome

    return run
