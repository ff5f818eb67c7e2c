import tomllib
from importlib.metadata import version

import pytest

import mtu_runtime
from support.tools import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_the_package_and_its_metadata_name_one_version():
    assert mtu_runtime.__version__ == version("mtu-deblur")


@pytest.mark.parametrize("name", [entry.split(":")[1] for entry in PROJECT["scripts"].values()])
def test_every_command_tells_its_version(command, name):
    line = f"mtu-deblur {mtu_runtime.__version__}\n"
    assert command(name, "--version").out == command(name, "--version", "--help").out == line
    assert "--version" in command(name, "--help").out
