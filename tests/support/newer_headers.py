"""Builds for TensorRT 11 and TensorRT-RTX 1.7, whose headers no registry has.

The 10.14 headers are given those differences of the published newer ones that our code meets. The
real libraries then judge the virtual tables that the tests reach: the plugin's, the logger's, the
registry's and the runtime's. An engine's and a context's are not reached, and are not mended.
"""

import re

from .tools import BUILDS, cmake_build, need_folder, need_program

PLUGIN = "plugins/tensorrt/libmtu_tensorrt_plugin.so"

_VERSIONED = 'InterfaceInfo getInterfaceInfo() const noexcept override { return {"\\1", 1, 0}; }'
_SINCE_11 = [
    (
        ("NvInferRuntime.h",),
        r"class (ILogger|ILoggerFinder)\n\{\npublic:",
        rf"class \1 : public IVersionedInterface {{ public: {_VERSIONED}",
    ),
    (("NvInferRuntimeCommon.h",), r"TRT_DEPRECATED virtual ([^;]*) = 0;", r"\1;"),
    (("NvInferImpl.h",), r"virtual ([^;]*\(IStreamReader& streamReader\) noexcept) = 0;", r"\1;"),
]
_RTX_TYPES = """
class IRuntimeCache { public: virtual ~IRuntimeCache() noexcept = default; };
enum class DynamicShapesKernelSpecializationStrategy : int32_t { kLAZY, kEAGER, kNONE };
"""
# Each method that RTX adds to IRuntimeConfig: its result, name, parameter and qualifiers.
_RTX_CONFIG = [
    ("IRuntimeCache*", "createRuntimeCache", "", "const noexcept"),
    ("bool", "setRuntimeCache", "IRuntimeCache const& value", "noexcept"),
    (
        "void",
        "setDynamicShapesKernelSpecializationStrategy",
        "DynamicShapesKernelSpecializationStrategy value",
        "noexcept",
    ),
]
_RTX_VIRTUALS = "".join("virtual {} {}({}) {} = 0;".format(*method) for method in _RTX_CONFIG)
_RTX_METHODS = "".join(
    f"{result} {name}({parameter}) {qualifiers} {{ return mImpl->{name}({parameter[-5:]}); }}"
    for result, name, parameter, qualifiers in _RTX_CONFIG
)


def _version(family, major, minor):
    return [
        (("NvInferVersion.h",), pattern, replacement)
        for pattern, replacement in (
            (r"MAJOR_ENTERPRISE \d+", f"MAJOR_ENTERPRISE {major}"),
            (r"MINOR_ENTERPRISE \d+", f"MINOR_ENTERPRISE {minor}"),
            ("_ENTERPRISE", f"_{family}"),
        )
    ]


_CHANGES = {
    "11": [*_SINCE_11, *_version("ENTERPRISE", 11, 4)],
    "rtx": [
        *_SINCE_11,
        *_version("RTX", 1, 7),
        (("NvInferImpl.h",), r"(?m)^namespace apiv$", rf"{_RTX_TYPES}\g<0>"),
        (("NvInferImpl.h",), r"class VRuntimeConfig : .*\n\{\npublic:", rf"\g<0>{_RTX_VIRTUALS}"),
        (("NvInferRuntime.h",), r"class IRuntimeConfig : .*\n\{\npublic:", rf"\g<0>{_RTX_METHODS}"),
        (
            ("NvInferImpl.h", "NvInferRuntime.h"),
            "#if ENABLE_FEATURE_DISABLE_RUNTIME_ALLOCATION",
            "#if 1",
        ),
    ],
}


def newer_headers(name):
    original = need_folder("MTU_TEST_TENSORRT_HEADERS") / "include"
    headers = {path.name: path.read_text() for path in original.glob("*.h")}
    for files, pattern, replacement in _CHANGES[name]:
        for file in files:
            headers[file], count = re.subn(pattern, replacement, headers[file])
            assert count, (file, pattern)
    folder = BUILDS / f"headers-{name}"
    folder.mkdir(parents=True, exist_ok=True)
    for file, text in headers.items():
        if not (folder / file).exists() or (folder / file).read_text() != text:
            (folder / file).write_text(text)
    return folder


def build_for_newer(name, targets):
    need_program("nvcc")
    folder = newer_headers(name)
    quick = ("-DCMAKE_CUDA_ARCHITECTURES=86-virtual", "-DCMAKE_CXX_FLAGS_RELEASE=-O0")
    return cmake_build(f"tensorrt-{name}", f"-DTENSORRT_ROOT={folder}", *quick, targets=targets)
