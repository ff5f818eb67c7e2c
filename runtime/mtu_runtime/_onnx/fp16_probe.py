"""Whether ONNX Runtime's own convolutions keep to FP16 on this CPU.

They do on ARM cores with FP16 arithmetic, and are widened to FP32 elsewhere. That depends on the
build as well as on the CPU, and no call tells it, so two convolutions are tried.
"""

from functools import cache

import numpy as np
import onnxruntime

from .model import session_options


@cache
def cpu_convolves_in_fp16() -> bool:
    session = onnxruntime.InferenceSession(_model(), session_options(1), ["CPUExecutionProvider"])
    values = {"x": 512, "u": 512, "v": 1 / 512}  # x times u is too large for FP16
    inputs = {name: np.full((1, 1, 1, 1), value, np.float16) for name, value in values.items()}
    return bool(session.run(None, inputs)[0].item() != values["x"])


def _model() -> bytes:
    """Encode z = Conv(Conv(x, u), v) by onnx.proto's field numbers, since onnx is optional."""

    def convolution(data: bytes, weights: bytes, result: bytes) -> bytes:
        return _field(1, _field(1, data), _field(1, weights), _field(2, result), _field(4, b"Conv"))

    half_tensor = _field(2, _field(1, _number(1, 10)))
    graph = (
        convolution(b"x", b"u", b"y"),
        convolution(b"y", b"v", b"z"),
        _field(2, b"probe"),
        *(_field(11, _field(1, name), half_tensor) for name in (b"x", b"u", b"v")),
        _field(12, _field(1, b"z"), half_tensor),
    )
    version, operator_set = _number(1, 8), _field(8, _number(2, 17))
    return version + _field(7, *graph) + operator_set


# These two write Protocol Buffers' fields, for lengths and values below 128 only.
def _field(number: int, *parts: bytes) -> bytes:
    return bytes([number << 3 | 2, sum(map(len, parts))]) + b"".join(parts)


def _number(number: int, value: int) -> bytes:
    return bytes([number << 3, value])
