"""Python's declarations of our native library agree with the C++."""

import ctypes

import pytest

from mtu_runtime._native import declarations, model_format
from mtu_runtime._native.backend import SLOTS
from mtu_runtime._native.clip import DELAY
from mtu_runtime._native.library import library_path
from support.tools import ROOT, execute, need_program

SOURCES = [*sorted(ROOT.glob("runtime/cpp/python/*.cpp")), ROOT / "plugins/training/exports.cpp"]
STRUCTURES = [
    value
    for value in vars(declarations).values()
    if isinstance(value, type) and ctypes.Structure in value.__bases__
]
# Where Python's name differs: for a keyword, or for an array that covers several members.
CPP_MEMBERS = {
    "RawFrame.strides": "row_stride",
    "FrameJob.source": "from",
    "FrameJob.kind": "pass",
}
CONSTANTS = {
    "kCell": model_format.CELL,
    "kRadius": model_format.SEARCH_RADIUS,
    "kWindow": model_format.MATCH_WINDOW,
    "kSlots": SLOTS,
    "kDelay": DELAY,
}
TRAITS = """
#include <tuple>
#include "shared/matching_geometry.h"
template <class T> struct Element { using Type = std::remove_all_extents_t<T>; };
template <class T, size_t N> struct Element<std::array<T, N>> { using Type = T; };
template <class T> using ElementOf = typename Element<T>::Type;
template <class T> using Pointee = std::remove_cv_t<std::remove_pointer_t<T>>;
template <class R, class... A> std::tuple<R*, A*...> parts_of(R (*)(A...));
template <auto F> using Parts = decltype(parts_of(F));
template <auto F, size_t I> using Part = std::remove_pointer_t<std::tuple_element_t<I, Parts<F>>>;
"""


def agreement(cpp, python):
    """A C++ condition that the type `cpp` is what the ctypes type says."""
    if python is None:
        return f"std::is_void_v<{cpp}>"
    if issubclass(python, ctypes.Array):
        return agreement(f"ElementOf<{cpp}>", python._type_)
    if python in STRUCTURES:
        return f"std::is_same_v<{cpp}, {python.__doc__}>"
    if issubclass(python, ctypes._Pointer):
        return f"std::is_pointer_v<{cpp}> && {agreement(f'Pointee<{cpp}>', python._type_)}"
    if python in (ctypes.c_void_p, ctypes.c_char_p):
        return f"std::is_pointer_v<{cpp}>"
    kind = f"std::is_integral_v<{cpp}> || std::is_enum_v<{cpp}>"
    if python in (ctypes.c_float, ctypes.c_double):
        kind = f"std::is_floating_point_v<{cpp}>"
    return f"({kind}) && sizeof({cpp}) == {ctypes.sizeof(python)}"


def conditions():
    for structure in STRUCTURES:
        cpp = structure.__doc__
        yield f"sizeof({cpp}) == {ctypes.sizeof(structure)}"
        for name, kind in structure._fields_:
            member = CPP_MEMBERS.get(f"{structure.__name__}.{name}", name)
            yield f"offsetof({cpp}, {member}) == {getattr(structure, name).offset}"
            yield agreement(f"decltype({cpp}::{member})", kind)
    for name, parts in declarations.SIGNATURES.items():
        yield f"std::tuple_size_v<Parts<{name}>> == {len(parts)}"
        for index, kind in enumerate(parts):
            yield agreement(f"Part<{name}, {index}>", kind)
    for name, value in CONSTANTS.items():
        yield f"mtu::{name} == {value}"


@pytest.mark.slow
def test_sizes_offsets_signatures_and_constants_are_those_of_the_cpp():
    includes = "".join(f'#include "{source}"\n' for source in SOURCES)
    checks = "".join(f'static_assert({each}, "{each}");\n' for each in conditions())
    folders = [f"-I{ROOT / name}" for name in ("plugins", "runtime/cpp", "runtime/cpp/include")]
    command = ("c++", "-std=c++17", "-fsyntax-only", *folders, "-x", "c++", "-")
    execute(*command, input=(includes + TRAITS + checks).encode())


def test_every_exported_function_is_declared():
    symbols = execute(need_program("nm"), "-D", "--defined-only", library_path()).decode().split()
    assert {name for name in symbols if name.startswith("mtu_")} == declarations.SIGNATURES.keys()
