"""The model-local functions of the ONNX file, in ONNX's text form.

A back end runs these bodies unless it has been given an operator of the same name. $T stands for
the file's element type, FP16 or FP32. Frames are FP32 in either case.
"""

import re
from string import Template

import onnx
import onnx.parser

from mtu_runtime.internal.model_format import PLUGIN_NAMESPACE

from ._matching_bodies import COMMON, MATCH, WARP

OPSET = 18
PLUGINS = ("CorrelationArgmaxWarp", "SharedWarp")

_CONV3 = "Conv <kernel_shape = [3, 3], pads = [1, 1, 1, 1]>"

_RESTORE = f"""
    correction = {_CONV3} (detail, weight, bias)
    wide = Cast <to = 1> (correction)
    unclamped = Add (frame, wide)
    black = Constant <value = float {{0}}> ()
    white = Constant <value = float {{1}}> ()
    restored = Clip (unclamped, black, white)
"""

_FUNCTIONS = f"""
Structure (frame, weight, bias) => (result) {{
    pixels = Cast <to = $T> (frame)
    sums = {_CONV3} (pixels, weight, bias)
    result = Relu (sums)
}}

Context (frame_0, frame_1, frame_2, frame_3, frame_4, previous, first, weight, bias) => (result) {{
    is_first = Cast <to = 9> (first)
    middle = Where (is_first, frame_2, previous)
    frames = Concat <axis = 1> (frame_0, frame_1, middle, frame_3, frame_4)
    pixels = Cast <to = $T> (frames)
    sums = {_CONV3} (pixels, weight, bias)
    result = Relu (sums)
}}

Merge (own, temporal, weight, bias) => (result) {{
    both = Concat <axis = 1> (own, temporal)
    sums = Conv <kernel_shape = [5, 5], pads = [2, 2, 2, 2]> (both, weight, bias)
    result = Relu (sums)
}}

Down (source, weight, bias) => (result) {{
    sums = Conv <kernel_shape = [3, 3], pads = [1, 1, 1, 1], strides = [2, 2]> (
        source, weight, bias)
    result = Relu (sums)
}}

Refine (source, weight, bias) => (result) {{
    sums = {_CONV3} (source, weight, bias)
    result = Relu (sums)
}}

RefineAdd (source, skip, weight, bias) => (result) {{
    sums = {_CONV3} (source, weight, bias)
    active = Relu (sums)
    result = Add (active, skip)
}}

UpAdd (source, skip, weight, bias) => (result) {{
    sums = ConvTranspose <kernel_shape = [4, 4], pads = [1, 1, 1, 1], strides = [2, 2]> (
        source, weight, bias)
    active = Relu (sums)
    result = Add (active, skip)
}}

Motion (structure, detail, weight, bias) => (result) {{
    both = Add (structure, detail)
    sums = Conv <kernel_shape = [5, 5], pads = [1, 1, 1, 1], strides = [4, 4]> (both, weight, bias)
    result = Relu (sums)
}}

Restore (detail, frame, weight, bias) => (restored) {{ {_RESTORE} }}

RestoreAndKeep (detail, frame, weight, bias) => (restored, kept) {{
    kept = Identity (detail) {_RESTORE} }}

CorrelationArgmaxWarp <plugin_namespace, plugin_version> (
    features, previous_features, detail, previous_detail, first
) => (result, displacement) {{
    {COMMON}
    {MATCH}
    source = Where (is_first, detail, previous_detail)
    {WARP}
}}

SharedWarp <plugin_namespace, plugin_version> (source, shared, displacement, first) => (warped) {{
    {COMMON}
    {WARP}
    warped = Where (is_first, result, shared)
}}
"""


def functions(element_type: int) -> dict[str, onnx.FunctionProto]:
    """Every function by its name, for a file of this precision."""
    header = f'<domain: "{PLUGIN_NAMESPACE}", opset_import: ["": {OPSET}]>'
    whole = Template(_FUNCTIONS).substitute(T=element_type)
    # Only a function's name starts a line with a capital.
    texts = re.split(r"^(?=[A-Z])", whole, flags=re.MULTILINE)[1:]
    parsed = (onnx.parser.parse_function(header + text) for text in texts)
    return {function.name: function for function in parsed}
