"""Which NVRTC compiles the kernels, and when it need not."""

import shutil

import pytest

from mtu_runtime import DeviceError
from mtu_runtime._cuda import compiler, nvrtc, probe
from support.tools import execute, need_module

VERSION_ONLY = "int nvrtcVersion(int* major, int* minor) { return *major = MAJOR, *minor = 0; }"
# Where each wheel puts its library and its headers.
WHEELS = {12: ("cuda_nvrtc/lib", "cuda_runtime/include"), 13: ("cu13/lib", "cu13/include")}


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lays out NVIDIA's wheel for a CUDA version, whose library reports the version given."""
    homes = nvrtc._homes
    monkeypatch.setattr(nvrtc, "_wheel_folders", lambda: [tmp_path])
    monkeypatch.setattr(nvrtc, "_SYSTEM_HEADERS", tmp_path)
    monkeypatch.setattr(
        nvrtc, "_homes", lambda major: (h for h in homes(major) if tmp_path in h[0].parents)
    )

    def wheel(major, reported=None):
        libraries, headers = (tmp_path / folder for folder in WHEELS[major])
        for folder in (libraries, headers):
            folder.mkdir(parents=True)
        (headers / "cuda_fp16.h").touch()
        options = ("-shared", f"-DMAJOR={reported or major}", "-xc", "-")
        library = libraries / f"libnvrtc.so.{major}"
        execute("cc", *options, "-o", library, input=VERSION_ONLY.encode())
        return headers

    return wheel


def with_driver(monkeypatch, version):
    monkeypatch.setattr(nvrtc, "find_driver", lambda: probe.Driver(version, 1))


@pytest.mark.parametrize(("driver", "major"), [(12040, 12), (13000, 13), (14000, 13)])
def test_nvrtc_and_its_headers_fit_the_driver(install, monkeypatch, driver, major):
    headers = {version: install(version) for version in WHEELS}
    with_driver(monkeypatch, driver)
    chosen = nvrtc.fitting_nvrtc()
    assert (chosen.version[0], chosen.headers) == (major, headers[major])


@pytest.mark.parametrize("name", [12, 13])
def test_nvrtc_newer_than_the_driver_is_never_used(install, monkeypatch, name):
    install(name, reported=13)
    with_driver(monkeypatch, 12040)
    with pytest.raises(DeviceError, match="not installed for CUDA 12"):
        nvrtc.fitting_nvrtc()


@pytest.mark.parametrize("change", [None, "gpu", "nvrtc", "source", "damage"])
def test_kernels_are_compiled_once_for_what_they_depend_on(
    monkeypatch, tmp_path, own_cache, change
):
    need_module("nvidia")
    compiled, found = [], nvrtc.fitting_nvrtc()
    source = shutil.copytree(compiler.installed_file("cuda"), tmp_path / "cuda")
    monkeypatch.setattr(found, "compile", lambda *job: compiled.append(job) or b"code")
    monkeypatch.setattr(compiler, "fitting_nvrtc", lambda: found)
    monkeypatch.setattr(compiler, "installed_file", lambda _: source)
    compiler.compile_kernels(86)
    if change == "nvrtc":
        found.version = (found.version[0], found.version[1] + 1)
    elif change == "source":
        (source / "shared" / "frame.h").write_text("// another release")
    elif change == "damage":
        (cached,) = own_cache.iterdir()
        cached.write_bytes(cached.read_bytes()[:-1])
    assert compiler.compile_kernels(87 if change == "gpu" else 86) == b"code"
    assert len(compiled) == (2 if change else 1)
