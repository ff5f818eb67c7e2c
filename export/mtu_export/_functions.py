"""The model-local functions of the ONNX file, in ONNX's text form.

A back end runs these bodies unless it has been given an operator of the same name. $T is the file's
precision; frames are FP32 in both.
"""

from string import Template

import onnx
import onnx.parser

from mtu_runtime.internal.model_format import PLUGIN_NAMESPACE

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

# From `source` and `displacement` to `result`. Each row of each cell is gathered by an integer
# index, so the copy is exact at any width.
_WARP = """
    zero = Constant <value = int64 {0}> ()
    one = Constant <value = int64 {1}> ()
    two = Constant <value = int64 {2}> ()
    three = Constant <value = int64 {3}> ()
    cell = Constant <value = int64 {4}> ()
    moves = Cast <to = 7> (displacement)
    moves_shape = Shape (moves)
    down = Gather (moves_shape, two)
    across = Gather (moves_shape, three)
    height = Mul (down, cell)
    rows = Range (zero, height, one)
    cell_rows = Div (rows, cell)
    row_moves = Gather <axis = 2> (moves, cell_rows)
    dx = Gather <axis = 1> (row_moves, zero)
    dy = Gather <axis = 1> (row_moves, one)
    columns = Range (zero, across, one)
    x = Add (columns, dx)
    upright = Constant <value = int64[2] {-1, 1}> ()
    row_column = Reshape (rows, upright)
    dy_pixels = Mul (dy, cell)
    y = Add (row_column, dy_pixels)
    last_x = Sub (across, one)
    last_y = Sub (height, one)
    near_x = Clip (x, zero, last_x)
    near_y = Clip (y, zero, last_y)
    x_inside = Equal (x, near_x)
    y_inside = Equal (y, near_y)
    inside = And (x_inside, y_inside)
    row_start = Mul (near_y, across)
    index = Add (row_start, near_x)
    as_runs = Constant <value = int64[4] {0, 0, -1, 4}> ()
    runs = Reshape (source, as_runs)
    copied = Gather <axis = 2> (runs, index)
    last_axis = Constant <value = int64[1] {-1}> ()
    run_inside = Unsqueeze (inside, last_axis)
    wide_blank = Constant <value = float {0}> ()
    blank = Cast <to = $T> (wide_blank)
    masked = Where (run_inside, copied, blank)
    source_shape = Shape (source)
    result = Reshape (masked, source_shape)
"""

# One displacement a turn, so that only the best so far is held. Norms and sums are FP32.
_MATCH = """
    is_first = Cast <to = 9> (first)
    channel_axis = Constant <value = int64[1] {1}> ()
    norm_floor = Constant <value = float {1e-12}> ()
    now = Cast <to = 1> (features)
    now_norm = ReduceL2 (now, channel_axis)
    now_divisor = Max (now_norm, norm_floor)
    now_unit = Div (now, now_divisor)
    carried = Cast <to = 1> (previous_features)
    before = Where (is_first, now, carried)
    before_norm = ReduceL2 (before, channel_axis)
    before_divisor = Max (before_norm, norm_floor)
    before_unit = Div (before, before_divisor)
    margins = Constant <value = int64[8] {0, 0, 10, 10, 0, 0, 10, 10}> ()
    searched = Pad (before_unit, margins)
    map_size = Shape <start = 2> (now)
    map_axes = Constant <value = int64[2] {2, 3}> ()
    score_shape = Shape (now_norm)
    worst = ConstantOfShape <value = float[1] {-2}> (score_shape)
    unset = ConstantOfShape <value = int64[1] {0}> (score_shape)
    turns = Constant <value = int64 {441}> ()
    always = Constant <value = bool {1}> ()
    span = Constant <value = int64 {21}> ()
    per_row_and_column = Constant <value = int64[2] {21, 1}> ()
    top_score, winner = Loop <body = try_displacement (
        int64 turn, bool going, float[1, 1, ?, ?] best, int64[1, 1, ?, ?] best_turn
    ) => (bool still_going, float[1, 1, ?, ?] next_best, int64[1, 1, ?, ?] next_best_turn) {
        still_going = Identity (going)
        quotients = Div (turn, per_row_and_column)
        starts = Mod (quotients, span)
        ends = Add (starts, map_size)
        shifted = Slice (searched, starts, ends, map_axes)
        products = Mul (now_unit, shifted)
        dots = ReduceSum (products, channel_axis)
        score = AveragePool <kernel_shape = [5, 5], pads = [2, 2, 2, 2], count_include_pad = 1> (
            dots)
        better = Greater (score, best)
        next_best = Where (better, score, best)
        next_best_turn = Where (better, turn, best_turn)
    }> (turns, always, worst, unset)
    winner_column = Mod (winner, span)
    winner_row = Div (winner, span)
    winner_place = Concat <axis = 1> (winner_column, winner_row)
    radius = Constant <value = int64 {10}> ()
    long_displacement = Sub (winner_place, radius)
    displacement = Cast <to = 6> (long_displacement)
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
) => (result, displacement) {{ {_MATCH}    source = Where (is_first, detail, previous_detail)\
    {_WARP} }}

SharedWarp <plugin_namespace, plugin_version> (source, shared, displacement, first) => (warped) {{
    is_first = Cast <to = 9> (first)
    warped = If <
        then_branch = warp_own () => (result) {{ {_WARP} }},
        else_branch = reuse () => (reused) {{ reused = Identity (shared) }}
    > (is_first)
}}
"""


def functions(element_type: int) -> dict[str, onnx.FunctionProto]:
    header = f'<domain: "{PLUGIN_NAMESPACE}", opset_import: ["": {OPSET}]>'
    texts = Template(_FUNCTIONS).substitute(T=element_type).split("\n\n")
    parsed = (onnx.parser.parse_function(header + text) for text in texts)
    return {function.name: function for function in parsed}
