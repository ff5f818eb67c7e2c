import os
import shutil
import subprocess

import numpy as np
import onnx
import pytest

from mtu_export._portable import portable
from mtu_runtime import ModelError, MtuError, Session, __version__
from mtu_runtime._native.frame_options import LAYOUTS
from support.libraries import CEngine, onnxruntime_library, restored
from support.models import (
    DATA,
    REFERENCES,
    as_type,
    panning,
    random_model,
    reference,
    saved_onnx,
    two_shots,
)
from support.tools import ROOT, SANITIZE, cmake_build, compile_cpp, execute, need_program

pytestmark = pytest.mark.slow
EXAMPLES = ROOT / "runtime" / "cpp" / "examples"


@pytest.fixture(autouse=True)
def environment(monkeypatch):
    monkeypatch.setenv("MTU_ONNXRUNTIME", str(onnxruntime_library()))


@pytest.fixture(scope="module")
def sanitized():
    flags = "-O1 -fexpensive-optimizations"  # which joins multiplies and adds, as -O3 does
    options = ("-DMTU_SANITIZE=ON", f"-DCMAKE_CXX_FLAGS_RELEASE={flags}", "-DTENSORRT_ROOT=")
    return cmake_build("sanitized", *options, targets=["mtu-pipe"])


@pytest.fixture(scope="module")
def program(sanitized):
    folder, built = sanitized / "runtime" / "cpp", {}
    options = (
        f"-I{ROOT}/runtime/cpp/include",
        f"-L{folder}",
        f"-Wl,-rpath,{folder}",
        "-lmtu",
        *SANITIZE,
    )

    def build(name):
        if name not in built:
            built[name] = compile_cpp(name, ROOT / "tests" / "cpp" / f"{name}.cpp", *options)
        return built[name]

    return build


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    prefix = tmp_path_factory.mktemp("prefix")
    execute("cmake", "--install", cmake_build("plain", "-DTENSORRT_ROOT="), "--prefix", prefix)
    return prefix


def through(streams, model, frames, layout="rgb", scale=1):
    (height, width, _), like = frames[0].shape, frames[0]
    form = (width, height, like.itemsize, LAYOUTS.index(layout), scale)
    output = execute(streams, model, *form, input=np.array(frames).tobytes())
    return np.frombuffer(output, like.dtype).reshape(-1, *like.shape)


def in_python(model, frames, **options):
    return np.array(list(Session(model, device="cpu", **options).process(frames)))


@pytest.mark.parametrize("name", REFERENCES)
def test_reproduces_the_authors_network(program, name, tmp_path):
    model, vectors = reference(name)
    restored = through(
        program("streams"),
        saved_onnx(model, tmp_path / "m.onnx"),
        as_type(vectors["frames"], np.float32),
    )
    np.testing.assert_allclose(restored, vectors["restored"], atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("variant", "fp16", "size", "count", "dtype"),
    [
        ((2, 26, 1), True, (37, 101), 3, np.uint8),
        ((3, 9, 0), False, (1, 1), 2, np.uint16),
        ((2, 5, 0), True, (22, 350), 2, np.float32),
        ((3, 4, 0, True), False, (197, 9), 4, np.uint16),
        ((2, 6, 0), False, (8, 8), 0, np.uint8),
    ],
)
def test_threads_strides_and_tile_edges_under_the_sanitizers(
    program, tmp_path, variant, fp16, size, count, dtype
):
    model = saved_onnx(random_model(*variant), tmp_path / "m.onnx", fp16=fp16)
    # A photograph has nearly equal matches, between which the two builds may choose differently.
    noise = np.random.default_rng(0).integers(0, 256, (size[0], size[1] + 4 * count, 3), np.uint8)
    frames = as_type([noise[:, 4 * i :][:, : size[1]].copy() for i in range(count + 1)], dtype)
    unit = 1e-3 if dtype == np.float32 else max(np.iinfo(dtype).max * 1e-3, 1)
    # The sanitized build optimises less, so it rounds differently.
    np.testing.assert_allclose(
        through(program("streams"), model, frames),
        in_python(model, frames, scene_cuts=False),
        atol=unit,
        rtol=0,
    )


@pytest.mark.parametrize(
    ("size", "layout", "scale"),
    [((35, 43), "bgra", 0.3), ((3, 19), "bgr", 0.125), ((5, 7), "rgba", 1)],
)
def test_layouts_and_scales_under_the_sanitizers(program, identity_onnx, size, layout, scale):
    frames = np.random.default_rng(0).integers(0, 256, (4, *size, len(layout)), np.uint8)
    results = through(program("streams"), identity_onnx, frames, layout, scale)
    np.testing.assert_array_equal(results, frames)


def test_wrong_arguments_get_a_status_and_a_message(program, small_onnx):
    assert execute(program("wrong_arguments"), small_onnx, DATA / "README.md") == b""


@pytest.mark.parametrize("scene_cuts", [True, False])
def test_pipe_gives_the_bytes_that_python_does(installed, small_onnx, scene_cuts):
    first, second = two_shots(70, 93)
    frames = first + second[:1] + first[::-1] + second
    output = execute(
        installed / "bin" / "mtu-pipe",
        small_onnx,
        "93x70",
        *([] if scene_cuts else ["--no-scene-cuts"]),
        input=np.array(frames).tobytes(),
    )
    assert output == in_python(small_onnx, frames, scene_cuts=scene_cuts).tobytes()


@pytest.mark.parametrize(
    ("model", "size", "words"),
    [
        (None, "4x4", "inside a frame"),
        (None, "0x4", "8192"),
        (None, "wide", "usage"),
        ("m.plan", "4x4", "TENSORRT_ROOT"),
    ],
)
def test_pipe_refuses_clearly(installed, small_onnx, model, size, words):
    result = subprocess.run(
        [installed / "bin" / "mtu-pipe", model or small_onnx, size],
        input="abc",
        capture_output=True,
        text=True,
    )
    assert result.returncode in (1, 2) and words in result.stderr


@pytest.mark.usefixtures("without_gpu")
def test_tensorrt_build_refuses_with_no_driver_and_still_runs_onnx(
    tensorrt_build, small_onnx, tmp_path
):
    pipe, plan = tensorrt_build / "mtu-pipe", shutil.copy(small_onnx, tmp_path / "m.plan")
    result = subprocess.run([pipe, plan, "4x4"], input="", capture_output=True, text=True)
    assert result.returncode == 1 and "no NVIDIA driver" in result.stderr
    assert len(execute(pipe, small_onnx, "4x4", input=bytes(48))) == 48


def test_pipe_says_that_the_ordinary_file_is_faster(installed, small_onnx, tmp_path):
    onnx.save(portable(onnx.load(small_onnx)), tmp_path / "portable.onnx")
    command = [installed / "bin" / "mtu-pipe", tmp_path / "portable.onnx", "4x4"]
    result = subprocess.run(command, input=bytes(48), capture_output=True)
    assert len(result.stdout) == 48 and result.stderr.endswith(b"is faster here.\n")


def test_pipe_tells_the_librarys_version(installed):
    said = execute(installed / "bin" / "mtu-pipe", "--version")
    assert said.decode() == f"mtu-deblur {__version__}\n"


def test_program_built_with_the_first_header_still_runs(installed, small_onnx, tmp_path):
    libraries = next(installed.rglob("libmtu.so")).parent
    linking = (f"-L{libraries}", f"-Wl,-rpath,{libraries}", "-lmtu")
    source, program = ROOT / "tests" / "cpp" / "first_release.c", tmp_path / "program"
    execute("cc", "-std=c99", "-Werror", f"-I{DATA / 'released'}", source, *linking, "-o", program)
    frames = as_type(panning(5, 18, 22), np.uint16)
    output = execute(program, small_onnx, input=np.array(frames).tobytes())
    assert output == in_python(small_onnx, frames, scene_cuts=False, native=False).tobytes()


def test_program_built_with_the_second_header_still_runs(installed, small_onnx, tmp_path):
    libraries = next(installed.rglob("libmtu.so")).parent
    linking = (f"-L{libraries}", f"-Wl,-rpath,{libraries}", "-lmtu")
    source, program = ROOT / "tests" / "cpp" / "second_release.c", tmp_path / "program"
    execute(
        "cc", "-std=c99", "-Werror", f"-I{DATA / 'released-2'}", source, *linking, "-o", program
    )
    frames = panning(5, 18, 22)
    output = execute(program, small_onnx, input=np.array(frames).tobytes())
    assert output == in_python(small_onnx, frames, layout="bgr", scale=0.5, strength=1.5).tobytes()


def test_model_opens_from_memory(small_onnx, small_checkpoint, tmp_path, monkeypatch):
    frames = panning(3)
    results = restored(CEngine(small_onnx.read_bytes()), frames)
    np.testing.assert_array_equal(results, in_python(small_onnx, frames))
    monkeypatch.chdir(tmp_path)  # its weights lie there, and must not be looked for
    onnx.save(onnx.load(small_onnx), "apart.onnx", save_as_external_data=True, size_threshold=0)
    for content, words in (
        (b"", "empty"),
        (small_onnx.read_bytes()[:300], "damaged"),
        (small_checkpoint.read_bytes(), "checkpoint"),
        ((tmp_path / "apart.onnx").read_bytes(), "in another file"),
    ):
        with pytest.raises(ModelError, match=f"in memory.*{words}"):
            CEngine(content)
    for mark in (b"ftrt", b"vtrt"):
        with pytest.raises(MtuError, match="is a TensorRT plan"):
            CEngine(mark + bytes(60))


@pytest.mark.parametrize(
    ("variable", "folder", "is_found"),
    [
        ("VIRTUAL_ENV", "{}", True),
        ("PATH", "/nowhere:{}/bin", True),
        ("PYTHONPATH", "{}/lib/python3.11/site-packages", True),
        ("PATH", "bin", False),
        ("MTU_ONNXRUNTIME", "{}/missing.so", False),
    ],
)
def test_onnx_runtime_of_a_pip_install_is_found(
    installed, small_onnx, tmp_path, variable, folder, is_found
):
    packages = tmp_path / "lib" / "python3.11" / "site-packages"
    packages.mkdir(parents=True)
    (packages / "onnxruntime").symlink_to(onnxruntime_library().parents[1])
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "python3").touch()
    variables = {variable: folder.format(tmp_path)}
    if variable == "MTU_ONNXRUNTIME":  # a path that the user chose is not replaced by another
        variables["VIRTUAL_ENV"] = str(tmp_path)
    command = [installed / "bin" / "mtu-pipe", small_onnx, "4x4"]
    result = subprocess.run(
        command, input=bytes(48), capture_output=True, env=variables, cwd=tmp_path
    )
    assert len(result.stdout) == 48 * is_found
    assert is_found or b"Set MTU_ONNXRUNTIME" in result.stderr


def test_only_our_symbols_are_exported(installed):
    listed = execute(need_program("nm"), "-D", "--defined-only", next(installed.rglob("libmtu.so")))
    assert [line.split()[-1][:4] for line in listed.splitlines()] == [b"mtu_"] * 20


@pytest.mark.parametrize("finder", ["find_package", "pkg-config"])
def test_documented_examples_build_against_the_installed_library(
    installed, small_onnx, tmp_path, finder
):
    libraries = next(installed.rglob("libmtu.so")).parent
    if finder == "find_package":
        options = (f"-DCMAKE_PREFIX_PATH={installed}", f"-DEXAMPLE={EXAMPLES / 'stream.cpp'}")
        execute("cmake", "-S", ROOT / "tests" / "cpp" / "consumer", "-B", tmp_path, *options)
        execute("cmake", "--build", tmp_path)
    else:
        flags = execute(
            need_program("pkg-config"),
            "--cflags",
            "--libs",
            "mtu",
            env=os.environ | {"PKG_CONFIG_PATH": str(libraries / "pkgconfig")},
        )
        strict = ("-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror")
        execute(
            "cc",
            *strict,
            EXAMPLES / "stream.c",
            *flags.decode().split(),
            f"-Wl,-rpath,{libraries}",
            "-o",
            tmp_path / "stream",
        )
    shutil.copy(small_onnx, tmp_path / "engine.onnx")
    frames = panning(4, 180, 320)
    assert (
        execute(tmp_path / "stream", cwd=tmp_path, input=np.array(frames).tobytes())
        == in_python(small_onnx, frames).tobytes()
    )
