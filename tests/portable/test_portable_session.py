"""The libraries, on any platform. This folder needs only the installed package and pytest."""

import json
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

import mtu_weights
from mtu_runtime import Engine, ModelError
from support.libraries import engine_class, restored
from support.tools import ROOT

TINY = ROOT / "tests" / "data" / "format-1.onnx"
VECTORS = np.load(TINY.with_name("tiny-four-stacks.npz"))
LANGUAGES = ["python", pytest.param("c", id="c_library")]
SHIPPED = Path(mtu_weights.__file__).with_name("mtu2.onnx")
FRAMES = list(VECTORS["frames"] / np.float32(255))


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize("language", LANGUAGES)
def test_reproduces_the_reference_vectors(language, native, tmp_path):
    model = shutil.copy(TINY, tmp_path / "модель é.onnx")
    engine = engine_class(language)(model, threads=2, native=native)
    result = restored(engine, FRAMES, scene_cuts=False)
    engine.close()
    np.testing.assert_allclose(result, VECTORS["restored"], atol=1e-4, rtol=0)


@pytest.mark.parametrize("language", LANGUAGES)
def test_a_refusal_crosses_the_library_with_its_name(language, tmp_path):
    (tmp_path / "模型.onnx").write_text("not a model")
    with pytest.raises(ModelError, match="模型"):
        engine_class(language)(tmp_path / "模型.onnx")


def test_uses_the_widest_instructions_that_numpy_finds():
    core = np._core if np.__version__ >= "2" else np.core
    found = core._multiarray_umath.__cpu_features__
    names = {"AVX512_SKX": "AVX-512", "AVX2": "AVX2", "ASIMD": "NEON"}
    widest = next((name for feature, name in names.items() if found.get(feature)), "portable")
    with Engine(TINY, device="cpu") as engine:
        assert f"({widest})" in engine.info.description


def test_tells_the_truth_about_fp16(monkeypatch, tmp_path):
    """ONNX Runtime's profile shows what its convolutions were given."""
    sessions, results = [], []

    def profiled(model, options, *arguments, **more):
        options.enable_profiling, options.profile_file_prefix = True, str(tmp_path / "profile")
        sessions.append(real(model, options, *arguments, **more))
        return sessions[-1]

    real = onnxruntime.InferenceSession
    monkeypatch.setattr(onnxruntime, "InferenceSession", profiled)
    for native in (True, False):
        sessions.clear()
        with Engine(SHIPPED, device="cpu", threads=1, native=native) as engine:
            results.append(restored(engine, [frame[:16, :16] for frame in FRAMES[:2]]))
            events = json.loads(Path(sessions[0].end_profiling()).read_bytes())
            steps = [event["args"] for event in events if "op_name" in event.get("args", {})]
            in_fp16 = [
                step
                for step in steps
                if step["op_name"] in ("Conv", "FusedConv", "NhwcFusedConv")
                and "float16" in step["input_type_shape"][0]
            ]
            assert steps and engine.info.precision == "fp16"
            assert engine.info.computes_in_fp16 == bool(in_fp16)
            print(f"{engine.info.description}: {len(in_fp16)} convolutions in FP16")
    assert np.mean(np.square(results[0] - results[1])) < 1e-5  # mtu-check's 50 dB
