"""Every structure and function of our native library, as ctypes must see it.

Each structure's docstring names the C++ type that it mirrors. tests/cpp/test_declarations.py holds
the sizes, the offsets and the signatures to the C++.

Note [Arguments run no Python]
If Ctrl-C arrives while ctypes runs Python code to convert an argument, it comes out as
ctypes.ArgumentError, and in a callback it is lost. So pass an array as `array.ctypes.data`, never
as `array.ctypes`, and give no callbacks.
"""

from ctypes import (
    POINTER,
    Structure,
    c_char_p,
    c_double,
    c_float,
    c_int,
    c_int64,
    c_longlong,
    c_size_t,
    c_uint,
    c_void_p,
)
from typing import Any


def _each(kind: Any, *names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names]


class RawFrame(Structure):
    """mtu::Frame"""

    _fields_ = (
        ("data", c_void_p),
        ("strides", c_longlong * 3),
        *_each(c_int, "width", "height", "sample_bytes", "channels", "blue_first"),
        ("unused_bits", c_int),
    )


class RawCoding(Structure):
    """mtu::Coding"""

    _fields_ = _each(c_int, "matrix", "full_range", "low_bits", "shift_x", "shift_y", "centred")


class RawPixels(Structure):
    """mtu::Pixels"""

    _fields_ = (("planes", RawFrame * 3), ("count", c_int), ("coding", RawCoding))


class RawConversion(Structure):
    """mtu::Conversion"""

    _fields_ = (
        ("like", RawPixels),
        ("scale", c_double),
        *_each(c_int, "keeps_grey", "overlapping"),
    )


class Questions(Structure):
    """mtu::Questions"""

    _fields_ = _each(c_int, "values", "thumbnail", "glance")


class Survey(Structure):
    """mtu::Survey"""

    _fields_ = _each(c_int, "implausible", "lit", "bright")


class Picture(Structure):
    """mtu::Picture"""

    _fields_ = (
        ("planes", c_void_p * 3),
        ("strides", c_longlong * 3),
        *_each(c_int, "width", "height", "sample_bytes", "top", "low_bits", "shift_x", "shift_y"),
        *_each(c_float, "site_x", "site_y", "neutral"),
        ("to_rgb", c_float * 12),
        ("from_rgb", c_float * 9),
    )


class FrameJob(Structure):
    """mtu::FrameJob"""

    _fields_ = (
        *_each(RawFrame, "frame", "kept"),
        ("picture", Picture),
        *_each(c_void_p, "source", "less", "to", "has_colour"),
        *_each(c_int, "kind", "columns", "rows", "small_width", "small_height"),
        ("strength", c_float),
    )


class FrameJobs(Structure):
    """mtu::Jobs"""

    _fields_ = (("jobs", FrameJob * 8), ("count", c_int))


class Step(Structure):
    """mtu::Step"""

    _fields_ = (("window", c_int * 5), ("first", c_int), ("share", c_float), ("skipped", c_int))


class OnnxSummary(Structure):
    """mtu::OnnxSummary"""

    _fields_ = (
        ("bytes", c_void_p),
        ("size", c_size_t),
        ("notice", c_char_p),
        *_each(c_int, "state_count", "calls_our_functions", "native", "weights_verified"),
    )


class RawState(Structure):
    """mtu::State"""

    _fields_ = (
        *_each(c_char_p, "input", "output"),
        ("shape", c_int64 * 4),
        *_each(c_int, "half", "in_place"),
    )


class OnnxSetting(Structure):
    """mtu::OnnxSetup::Entry"""

    _fields_ = _each(c_char_p, "key", "value")


class OnnxSetup(Structure):
    """mtu::OnnxSetup"""

    _fields_ = (
        *_each(c_int, "threads", "log_level", "memory_pattern", "memory_pool"),
        ("entries", POINTER(OnnxSetting)),
    )


class Needs(Structure):
    """mtu::Needs"""

    _fields_ = _each(c_int64, "own", "working", "slack")


class Operands(Structure):
    """mtu::cuda::Operands"""

    _fields_ = (
        *_each(c_void_p * 2, "features", "detail"),  # of this step, and of the last
        *_each(c_void_p, "first", "warped", "displacement", "workspace"),
        *_each(c_int, "rows", "columns", "feature_channels", "detail_channels"),
        *_each(c_int, "half", "channels_last"),
    )


class Launch(Structure):
    """mtu::cuda::Launch"""

    _fields_ = (("kernel", c_char_p), ("grid", c_uint * 3), ("block", c_uint))


class LayerShape(Structure):
    """MtuShape"""

    _fields_ = (
        *_each(c_int, "images", "height", "width", "outputs", "inputs", "size"),
        *_each(c_int, "output_stride", "input_stride", "row_stride", "column_stride", "scale"),
    )


_STATUS = c_int  # an mtu_status, for check()
_ADDRESS = c_void_p
_NEW_HANDLE = POINTER(c_void_p)
_CONVERSION, _JOBS = POINTER(RawConversion), POINTER(FrameJobs)
_PIXELS, _QUESTIONS, _SURVEY = POINTER(RawPixels), POINTER(Questions), POINTER(Survey)

# The result of each function, and then its arguments. ctypes passes a structure by its address
# where a pointer is declared.
SIGNATURES: dict[str, tuple[Any, ...]] = {
    "mtu_native_error": (c_char_p,),
    "mtu_instruction_set": (c_char_p,),
    "mtu_multiplies_words": (c_int, c_int, c_int),
    # Frames
    "mtu_check_scale": (_STATUS, c_double),
    "mtu_check_strength": (_STATUS, c_double),
    "mtu_small_side": (c_int, c_int, c_double),
    "mtu_conversion_bytes": (c_int64, _CONVERSION),
    "mtu_inward_jobs": (None, _CONVERSION, _PIXELS, c_int, _ADDRESS, _ADDRESS, _JOBS),
    "mtu_inspection_bytes": (c_size_t, _QUESTIONS),
    "mtu_inspection_jobs": (None, _CONVERSION, _PIXELS, _QUESTIONS, _ADDRESS, _ADDRESS, _JOBS),
    "mtu_outward_jobs": (
        None,
        _CONVERSION,
        _PIXELS,
        c_int,
        *[_ADDRESS] * 2,
        c_double,
        _ADDRESS,
        _JOBS,
    ),
    "mtu_copy_jobs": (None, _PIXELS, _PIXELS, _JOBS),
    "mtu_run_on_host": (_STATUS, _JOBS),
    "mtu_convert_colour": (_STATUS, _PIXELS, c_int, c_int, _ADDRESS, _ADDRESS),
    # The values of samples
    "mtu_can_be_implausible": (c_int, _PIXELS),
    "mtu_check_values": (_STATUS, _PIXELS, _SURVEY),
    "mtu_depth_watch_bytes": (c_int,),
    "mtu_is_watching_depth": (c_int, _ADDRESS),
    "mtu_watch_depth": (c_char_p, _ADDRESS, _SURVEY),
    "mtu_end_watched_clip": (c_char_p, _ADDRESS),
    # Clips
    "mtu_scene_cuts_bytes": (c_int,),
    "mtu_is_cut": (c_int, _ADDRESS, _ADDRESS),
    "mtu_window_bytes": (c_int,),
    "mtu_window_next_slot": (c_int, _ADDRESS),
    "mtu_window_held": (c_int, _ADDRESS),
    "mtu_window_add": (c_int, _ADDRESS, _ADDRESS, _QUESTIONS),
    "mtu_window_take_step": (None, _ADDRESS, POINTER(Step)),
    # Models
    "mtu_check_format_version": (_STATUS, c_char_p, c_char_p),
    "mtu_onnx_open": (_STATUS, _NEW_HANDLE, c_char_p, c_int),
    "mtu_onnx_close": (None, _ADDRESS),
    "mtu_onnx_summary": (None, _ADDRESS, POINTER(OnnxSummary)),
    "mtu_onnx_states": (_STATUS, _ADDRESS, _CONVERSION, POINTER(RawState)),
    "mtu_onnx_needs": (_STATUS, _ADDRESS, _CONVERSION, POINTER(Needs)),
    "mtu_onnx_refuse_load": (_STATUS, _ADDRESS, c_char_p),
    "mtu_onnx_refuse_run": (_STATUS, c_char_p),
    "mtu_onnx_setup": (_STATUS, c_int, POINTER(OnnxSetup)),
    # Memory and cores
    "mtu_usable_cores": (c_int,),
    "mtu_is_worth_freeing": (c_int, POINTER(Needs)),
    "mtu_budget_open": (_STATUS, _NEW_HANDLE, c_int),
    "mtu_budget_close": (None, _ADDRESS),
    "mtu_share_open": (_STATUS, _NEW_HANDLE, _ADDRESS, POINTER(Needs), c_int, c_int),
    "mtu_share_close": (None, _ADDRESS),
    "mtu_share_settle": (None, _ADDRESS),
    "mtu_share_begin_step": (_STATUS, _ADDRESS),
    "mtu_share_end_step": (None, _ADDRESS),
    # The GPU's launches
    "mtu_workspace_bytes": (c_size_t, POINTER(Operands)),
    "mtu_matching_launches": (c_int, POINTER(Operands), POINTER(Launch)),
    "mtu_frame_launch": (None, POINTER(FrameJob), POINTER(Launch)),
    # TensorRT's plans
    "mtu_tells_of_no_memory": (c_int, c_char_p),
    "mtu_refuse_step": (_STATUS, c_char_p),
    "mtu_refuse_plan": (_STATUS, c_char_p, c_char_p, c_int),
    "mtu_check_plan_size": (_STATUS, _CONVERSION, c_int, c_int, c_int, c_int),
    # Convolutions, for mtu_train
    "mtu_training_forward": (None, POINTER(LayerShape), *[_ADDRESS] * 4, c_int),
    "mtu_training_backward": (None, POINTER(LayerShape), *[_ADDRESS] * 7),
}
