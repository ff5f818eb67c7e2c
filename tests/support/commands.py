"""The `command` fixture, which needs no PyTorch."""

import sys
from dataclasses import dataclass
from importlib.metadata import distribution

import pytest

SCRIPTS = {script.attr: script for script in distribution("mtu-deblur").entry_points}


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
            SCRIPTS[name].load()()
        outcome = Outcome(ended.value.code or 0, *capfd.readouterr())
        assert outcome.status == 0 or not ok, outcome.err
        return outcome

    return run
