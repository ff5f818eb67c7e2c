import functools

import pytest
import torch
from hypothesis import HealthCheck, settings

from mtu_export._checkpoint import save_model
from support.models import random_model, saved_onnx

pytest_plugins = ["support.commands", "support.gpu_fixtures"]

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked as slow")


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not item.config.getoption("--slow"):
        pytest.skip("is slow; pass --slow")


@pytest.fixture(autouse=True)
def own_cache(monkeypatch, tmp_path):
    """Each test's own, beside its folder."""
    folder = tmp_path.with_name(f"{tmp_path.name}-cache")
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    return folder / "mtu-deblur"


@pytest.fixture(scope="session")
def small_model():
    return random_model(2, 6, 1)


@pytest.fixture(scope="session")
def small_checkpoint(small_model, tmp_path_factory):
    path = tmp_path_factory.mktemp("small") / "small.safetensors"
    save_model(small_model, path)
    return path


@pytest.fixture(scope="session")
def small_onnx(small_model, small_checkpoint):
    return saved_onnx(small_model, small_checkpoint.with_suffix(".onnx"))


@pytest.fixture(scope="session")
def identity_onnx(tmp_path_factory):
    """A model that changes nothing, so any difference is the pipeline's."""
    model = random_model(1, 4, 0)
    for parameter in model.out.parameters():
        parameter.zero_()
    return saved_onnx(model, tmp_path_factory.mktemp("identity") / "identity.onnx")


@pytest.fixture
def unchanged(command, identity_onnx):
    return functools.partial(command, "run", identity_onnx, "--threads", 1)


@pytest.fixture(params=["missing", "empty", "truncated", "text", "folder"])
def spoil(request, tmp_path):
    """Makes a bad file in the place of a good one."""

    def make(good):
        path = tmp_path / f"bad{good.suffix}"
        contents = {
            "empty": b"",
            "truncated": good.read_bytes()[:300],
            "text": b"hello there\n" * 9,
        }
        if request.param in contents:
            path.write_bytes(contents[request.param])
        elif request.param == "folder":
            path.mkdir()
        return path

    return make
