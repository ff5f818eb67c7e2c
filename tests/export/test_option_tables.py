"""The tables of docs/commands.md list exactly the options that each command has."""

import re

import pytest

from mtu_runtime.internal.commands import Device
from support.tools import ROOT

PAGE = (ROOT / "docs" / "commands.md").read_text()
SECTIONS = dict(section.split("\n", 1) for section in PAGE.split("\n## "))
SHARED = SECTIONS["Options for running a model"]
OPTION = r"(?<![\w-])--?[a-z][a-z0-9-]*"


def options_in(text):
    """A switch and its opposite count as one."""
    return {name.replace("--no-", "--") for name in re.findall(OPTION, text)}


@pytest.mark.parametrize("name", ["export", "run", "check", "bench"])
def test_the_tables_agree_with_the_help(command, name):
    text = SECTIONS[f"mtu-{name}"] + ("" if name == "export" else SHARED)
    tabled = " ".join(re.findall(r"^\| (`-.*?) \|", text, re.M))
    offered = " ".join(re.findall(r"^  (-.*?)(?:  |$)", command(name, "--help").out, re.M))
    assert options_in(tabled) == options_in(offered) - {"-h", "--help", "--version"}
    assert set(re.findall(OPTION, tabled)) <= set(re.findall(OPTION, offered))


def test_every_device_is_described():
    assert set(re.findall(r"^\| `(\w+)` \|", SHARED, re.M)) == set(Device)
