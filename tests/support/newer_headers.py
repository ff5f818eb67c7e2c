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
_RTX_CONFIG = """
class IRuntimeCache { public: virtual ~IRuntimeCache() noexcept = default; };
enum class DynamicShapesKernelSpecializationStrategy : int32_t { kLAZY, kEAGER, kNONE };
class IRuntimeConfig : public INoCopy { public:
  IRuntimeCache* createRuntimeCache() const noexcept { __builtin_trap(); }
  bool setRuntimeCache(IRuntimeCache const&) noexcept { __builtin_trap(); }
  void setDynamicShapesKernelSpecializationStrategy(
      DynamicShapesKernelSpecializationStrategy) noexcept { __builtin_trap(); }
"""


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
        (("NvInferRuntime.h",), r"class IRuntimeConfig : public INoCopy\n\{\npublic:", _RTX_CONFIG),
    ],
}


def build_for_newer(name, targets):
    need_program("nvcc")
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
    quick = ("-DCMAKE_CUDA_ARCHITECTURES=86-virtual", "-DCMAKE_CXX_FLAGS_RELEASE=-O0")
    return cmake_build(f"tensorrt-{name}", f"-DTENSORRT_ROOT={folder}", *quick, targets=targets)
