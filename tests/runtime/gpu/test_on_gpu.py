"""These run wherever there is a GPU and TensorRT."""

import numpy as np
import pytest
import torch

from mtu_runtime import Session
from support.models import psnr, two_shots

pytestmark = pytest.mark.gpu


@pytest.mark.parametrize("precision", [[], ["--fp16"]])
@pytest.mark.parametrize("in_cpp", [False, True])
def test_export_passes_its_own_self_test(command, request, precision, in_cpp):
    plugin = ["--plugin", request.getfixturevalue("cpp_plugin")] if in_cpp else []
    assert "PASSED" in command("export", "--size", "256x144", *precision, *plugin).out


def test_session_agrees_with_the_cpu_for_host_and_device_frames(command):
    command("export", "--fp16")
    frames = [frame for shot in two_shots(141, 190) for frame in shot]
    with Session("engine.plan") as session:
        restored = list(session.process(frames))
        assert psnr(restored, list(Session("engine.onnx", device="cpu").process(frames))) > 48
        if torch.cuda.is_available():
            given = (torch.from_numpy(frame).cuda() for frame in frames)
            results = [
                torch.as_tensor(r, device="cuda").cpu().numpy() for r in session.process(given)
            ]
            np.testing.assert_array_equal(results, restored)


@pytest.mark.filterwarnings("error::UserWarning")
def test_tensorrt_device_needs_no_export():
    frames = [frame for shot in two_shots(141, 190) for frame in shot]
    on_gpu, on_cpu = (list(Session(device=d).process(frames)) for d in ("tensorrt", "cpu"))
    assert psnr(on_gpu, on_cpu) > 48
