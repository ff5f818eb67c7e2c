"""Correlation, argmax and warp in standard ONNX operators, in ONNX's text form.

The bodies have no Loop or If, which many engines lack or run on the host. They take any size and
any number of channels, and their indices are INT32, which every GPU has.

Note [Matching by tiles]
One product for each of the 441 displacements would be slow, and all of them at once would take too
much memory. So the map is cut into tiles of 4×16 cells, and the 21 values of dy into three groups.
Within a group, all that a tile can match lies in one patch of 10×36 cells of the last map. One
batched matrix product pairs each cell of a tile with each cell of its patch, and a constant index
then picks the 7×21 pairs that each cell can reach. Only a group's best score and its place outlive
the group.
"""

from collections.abc import Iterable
from itertools import product

from mtu_runtime.internal.model_format import CELL

from ._matching import NORM_FLOOR, RADIUS, SPAN, WINDOW

_TILE_ROWS, _TILE_COLUMNS = 4, 16
_GROUPS = 3
_GROUP_ROWS = SPAN // _GROUPS  # The values of dy in a group.
_GROUP_SIZE = _GROUP_ROWS * SPAN
_PATCH_ROWS, _PATCH_COLUMNS = _TILE_ROWS + _GROUP_ROWS - 1, _TILE_COLUMNS + SPAN - 1
_TILE_SIZE = _TILE_ROWS * _TILE_COLUMNS
# Both maps have a margin of RADIUS cells, so a tile lies that far from the corner of its search.
_OWN_ROWS, _OWN_COLUMNS = range(RADIUS, RADIUS + _TILE_ROWS), range(RADIUS, RADIUS + _TILE_COLUMNS)


def _constant(kind: str, values: Iterable[float]) -> str:
    return f"Constant <value = {kind} {{{', '.join(map(str, values))}}}> ()"


def _shape(*values: int) -> str:
    return _constant(f"int64[{len(values)}]", values)


def _row(values: Iterable[int]) -> str:
    values = list(values)
    return _constant(f"int32[{len(values)}]", values)


def _column(values: Iterable[int]) -> str:
    values = list(values)
    return _constant(f"int32[{len(values)}, 1]", values)


# Both MATCH and WARP use these.
COMMON = f"""
    is_first = Cast <to = 9> (first)
    zero = {_constant("int32", [0])}
    one = {_constant("int32", [1])}
    as_column = {_shape(-1, 1)}
"""


def _unit_cells(name: str) -> str:
    """From the map `name` to `name`_cells, which has a row for each unit vector or margin cell."""
    return f"""
    {name}_norm = ReduceL2 ({name}, channel_axis)
    {name}_divisor = Clip ({name}_norm, norm_floor)
    {name}_unit = Div ({name}, {name}_divisor)
    {name}_padded = Pad ({name}_unit, padding)
    {name}_planes = Flatten <axis = 2> ({name}_padded)
    {name}_cells = Transpose <perm = [1, 0]> ({name}_planes)
    """


def _rectangles(name: str, cells: str, rows: range, columns: range) -> str:
    """For each tile, the vectors at these rows and columns from its corner: tiles×cells×C."""
    return f"""
    {name}_rows = {_column(rows)}
    {name}_columns = {_row(columns)}
    {name}_row_starts = Mul ({name}_rows, stride)
    {name}_grid = Add ({name}_row_starts, {name}_columns)
    {name}_offsets = Flatten <axis = 0> ({name}_grid)
    {name}_index = Add (corners, {name}_offsets)
    {name} = Gather ({cells}, {name}_index)
    """


def _band() -> str:
    """For each displacement of a group and each cell of a tile, where the two's product lies."""
    moves = product(range(_GROUP_ROWS), range(SPAN))
    cells = enumerate(product(range(_TILE_ROWS), range(_TILE_COLUMNS)))
    return f"""
    band_moves = {_column((dy * _PATCH_COLUMNS + dx) * _TILE_SIZE for dy, dx in moves)}
    band_cells = {_row((y * _PATCH_COLUMNS + x) * _TILE_SIZE + own for own, (y, x) in cells)}
    band = Add (band_moves, band_cells)
    """


def _group(group: int) -> str:
    """The group's best score, top_`group`, and its place in the group, place_`group`."""
    rows = range(group * _GROUP_ROWS, group * _GROUP_ROWS + _PATCH_ROWS)
    return f"""
    {_rectangles(f"patches_{group}", "before_cells", rows, range(_PATCH_COLUMNS))}
    pairs_{group} = MatMul (patches_{group}, own_transposed)
    flat_pairs_{group} = Flatten (pairs_{group})
    reachable_{group} = Gather <axis = 1> (flat_pairs_{group}, band)
    by_tile_{group} = Reshape (reachable_{group}, by_tile_shape)
    by_move_{group} = Transpose <perm = [2, 0, 3, 1, 4]> (by_tile_{group})
    dots_{group} = Reshape (by_move_{group}, scores_shape)
    scores_{group} = AveragePool <
        kernel_shape = {[WINDOW] * 2}, pads = {[WINDOW // 2] * 4}, count_include_pad = 1
    > (dots_{group})
    top_{group} = ReduceMax (scores_{group}, channel_axis)
    long_place_{group} = ArgMax <axis = 1> (scores_{group})
    place_{group} = Cast <to = 6> (long_place_{group})
    """


# From `features` and `previous_features` to `displacement`. Norms and sums are FP32. The cells that
# fill the last tiles are zero, so they add nothing to their neighbours' windows.
MATCH = f"""
    now = Cast <to = 1> (features)
    carried = Cast <to = 1> (previous_features)
    before = Where (is_first, now, carried)

    map_size = Shape <start = 2> (now)
    tile = {_shape(_TILE_ROWS, _TILE_COLUMNS)}
    nearly_a_tile = {_shape(_TILE_ROWS - 1, _TILE_COLUMNS - 1)}
    rounded_up = Add (map_size, nearly_a_tile)
    tile_counts = Div (rounded_up, tile)
    tiled_size = Mul (tile_counts, tile)
    overhang = Sub (tiled_size, map_size)
    margin = {_shape(RADIUS, RADIUS)}
    far_padding = Add (overhang, margin)
    near_padding = {_shape(0, 0, RADIUS, RADIUS, 0, 0)}
    padding = Concat <axis = 0> (near_padding, far_padding)
    channel_axis = {_shape(1)}
    norm_floor = {_constant("float", [NORM_FLOOR])}
    {_unit_cells("now")}
    {_unit_cells("before")}

    tiled_sides = Cast <to = 6> (tiled_size)
    tiled_height = Gather (tiled_sides, zero)
    tiled_width = Gather (tiled_sides, one)
    both_margins = {_constant("int32", [2 * RADIUS])}
    stride = Add (tiled_width, both_margins)
    tile_height = {_constant("int32", [_TILE_ROWS])}
    tile_width = {_constant("int32", [_TILE_COLUMNS])}
    tops = Range (zero, tiled_height, tile_height)
    lefts = Range (zero, tiled_width, tile_width)
    top_column = Reshape (tops, as_column)
    top_starts = Mul (top_column, stride)
    corner_grid = Add (top_starts, lefts)
    corners = Reshape (corner_grid, as_column)
    {_rectangles("own", "now_cells", _OWN_ROWS, _OWN_COLUMNS)}
    own_transposed = Transpose <perm = [0, 2, 1]> (own)

    {_band()}
    scores_of_a_tile = {_shape(_GROUP_SIZE, _TILE_ROWS, _TILE_COLUMNS)}
    by_tile_shape = Concat <axis = 0> (tile_counts, scores_of_a_tile)
    scores_of_a_cell = {_shape(1, _GROUP_SIZE)}
    scores_shape = Concat <axis = 0> (scores_of_a_cell, tiled_size)
    {"".join(map(_group, range(_GROUPS)))}

    # A later group must be strictly better, so that the first of equal scores wins.
    group_size = {_constant("int32", [_GROUP_SIZE])}
    last_is_better = Greater (top_2, top_1)
    later_top = Where (last_is_better, top_2, top_1)
    last_place = Add (place_2, group_size)
    place_after_group_0 = Where (last_is_better, last_place, place_1)
    later_is_better = Greater (later_top, top_0)
    later_place = Add (place_after_group_0, group_size)
    tiled_winner = Where (later_is_better, later_place, place_0)

    origin = {_shape(0, 0)}
    map_axes = {_shape(2, 3)}
    # WebGPU slices only floats, which hold these small numbers exactly.
    tiled_float_winner = Cast <to = 1> (tiled_winner)
    float_winner = Slice (tiled_float_winner, origin, map_size, map_axes)
    winner = Cast <to = 6> (float_winner)
    span = {_constant("int32", [SPAN])}
    winner_row = Div (winner, span)
    winner_row_start = Mul (winner_row, span)
    winner_column = Sub (winner, winner_row_start)
    winner_place = Concat <axis = 1> (winner_column, winner_row)
    radius = {_constant("int32", [RADIUS])}
    displacement = Sub (winner_place, radius)
"""

# From `source` and `displacement` to `result`. Each row of each cell is a run of four pixels, which
# is gathered by an integer index, so the copy is exact at any width. A run from outside the frame
# is taken from a run of zeros that is put before the others.
WARP = f"""
    long_cells = Shape <start = 2> (displacement)
    cells = Cast <to = 6> (long_cells)
    down = Gather (cells, zero)
    across = Gather (cells, one)
    cell = {_constant("int32", [CELL])}
    height = Mul (down, cell)
    rows = Range (zero, height, one)
    cell_rows = Div (rows, cell)
    row_moves = Gather <axis = 2> (displacement, cell_rows)
    dx = Gather <axis = 1> (row_moves, zero)
    dy = Gather <axis = 1> (row_moves, one)
    columns = Range (zero, across, one)
    x = Add (columns, dx)
    row_column = Reshape (rows, as_column)
    dy_pixels = Mul (dy, cell)
    y = Add (row_column, dy_pixels)
    row_start = Mul (y, across)
    run_number = Add (row_start, x)
    any_index = Add (run_number, one)

    past_left = Less (x, zero)
    before_right = Less (x, across)
    past_top = Less (y, zero)
    before_bottom = Less (y, height)
    left_index = Where (past_left, zero, any_index)
    right_index = Where (before_right, left_index, zero)
    top_index = Where (past_top, zero, right_index)
    index_map = Where (before_bottom, top_index, zero)
    as_list = {_shape(-1)}
    index = Reshape (index_map, as_list)

    as_runs = {_shape(0, 0, -1, CELL)}
    runs = Reshape (source, as_runs)
    one_run_before = {_shape(0, 0, 1, 0, 0, 0, 0, 0)}
    blank_and_runs = Pad (runs, one_run_before)
    copied = Gather <axis = 2> (blank_and_runs, index)
    source_shape = Shape (source)
    result = Reshape (copied, source_shape)
"""
