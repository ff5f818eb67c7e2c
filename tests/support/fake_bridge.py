"""The C library over the same stand-ins as the Python library.

tests/tensorrt_shim implements NVIDIA's real headers, and passes each call here as plain numbers.
"""

import ctypes
import os
import re
from ctypes import POINTER, c_char_p, c_int, c_int64, c_void_p
from pathlib import Path
from types import SimpleNamespace

from .newer_headers import newer_headers
from .tools import BUILDS, ROOT, SANITIZE, compile_cpp, execute, need_folder, need_program

SHIM = ROOT / "tests" / "tensorrt_shim"
CALLBACK = ctypes.CFUNCTYPE(c_int64, c_char_p, POINTER(c_int64), c_int)
# The driver's functions whose first argument takes the result, and the result's type.
DRIVER_RESULTS = {
    **dict.fromkeys(("cuDriverGetVersion", "cuDeviceGet", "cuPointerGetAttribute"), c_int),
    **dict.fromkeys(("cuDevicePrimaryCtxRetain", "cuCtxPopCurrent"), c_void_p),
    **dict.fromkeys(("cuMemAlloc", "cuMemHostAlloc", "cuStreamCreate", "cuEventCreate"), c_void_p),
    **dict.fromkeys(("cuStreamEndCapture", "cuGraphInstantiate"), c_void_p),
}
CUDA_ERROR_UNKNOWN = 999


def text_at(address):
    return ctypes.string_at(address).decode()


class Bridge:
    def __init__(self, library, device):
        self.library, self.device, self.trt = library, device, device.trt
        self.objects, self.texts, self.broken_rules = {}, {}, []
        self.callback = CALLBACK(self.receive)
        library.stand_in_connect(self.callback)

    def receive(self, name, numbers, count):
        """An exception cannot cross C++, so it is kept for the test's end."""
        name, arguments = name.decode(), numbers[:count]
        try:
            if name.startswith("cu"):
                return self.call_driver(name, arguments)
            if hasattr(self, name):
                return self.number_of(getattr(self, name)(*arguments))
            return self.number_of(self.call_method(name, *arguments))
        except Exception as error:
            self.broken_rules.append(error)
            return CUDA_ERROR_UNKNOWN if name.startswith("cu") else 0

    def call_driver(self, name, arguments):
        driver = self.device.driver
        place = arguments.pop(0) if name in DRIVER_RESULTS else None
        if name == "cuStreamBeginCapture":
            arguments[1] = driver.CUstreamCaptureMode(arguments[1])
        if name == "cuPointerGetAttribute":
            arguments[0] = driver.CUpointer_attribute(arguments[0])
        status, *results = getattr(driver, name)(*arguments)
        if place and not status:
            DRIVER_RESULTS[name].from_address(place).value = int(results[0])
        return int(status)

    def call_method(self, name, handle, *arguments):
        """For the members whose arguments are numbers, after any tensor's name."""
        member = getattr(self.objects[handle], name)
        if name.startswith(("get_tensor_", "set_tensor_")) and name != "get_tensor_name":
            arguments = (text_at(arguments[0]), *arguments[1:])
        return member(*arguments) if callable(member) else member

    def number_of(self, result):
        if isinstance(result, str):
            kept = self.texts.setdefault(result, ctypes.create_string_buffer(result.encode()))
            return ctypes.addressof(kept)
        if result is None or hasattr(result, "__int__"):
            return int(result or 0)
        self.objects[id(result)] = result
        return id(result)

    def gpus(self):
        return self.device.gpus

    def launch(self, name, *arguments):
        self.device.kernels[name] = ctypes.string_at(name).removeprefix(b"mtu_kernel_")
        return self.call_driver("cuLaunchKernel", [name, *arguments])

    def destroy(self, handle):
        assert self.device.local.contexts, "a TensorRT object was destroyed with no context"
        del self.objects[handle]

    def Runtime(self, logger):
        def log(_, message):
            self.library.stand_in_log(c_void_p(logger), message.encode())

        return self.trt.Runtime(SimpleNamespace(log=log))

    def deserialize_cuda_engine(self, handle, address, size):
        return self.objects[handle].deserialize_cuda_engine(ctypes.string_at(address, size))

    def get_tensor_shape(self, handle, place, name):
        return write_shape(place, self.objects[handle].get_tensor_shape(text_at(name)))

    def get_tensor_profile_shape(self, handle, place, name, profile, which):
        shapes = self.objects[handle].get_tensor_profile_shape(text_at(name), profile)
        return write_shape(place, shapes[which])

    def set_input_shape(self, handle, name, sides, count):
        shape = list((c_int64 * count).from_address(sides))
        return self.objects[handle].set_input_shape(text_at(name), shape)

    def context_by_strategy(self, handle, strategy):
        strategy = self.trt.ExecutionContextAllocationStrategy(strategy)
        return self.objects[handle].create_execution_context(strategy)

    def context_by_config(self, handle, config):
        return self.objects[handle].create_execution_context(self.objects[config])

    def set_runtime_cache(self, handle, cache):
        return self.objects[handle].set_runtime_cache(self.objects[cache])

    def set_execution_context_allocation_strategy(self, handle, strategy):
        strategy = self.trt.ExecutionContextAllocationStrategy(strategy)
        self.objects[handle].set_execution_context_allocation_strategy(strategy)

    def specialise(self, handle, strategy):
        strategy = self.trt.DynamicShapesKernelSpecializationStrategy(strategy)
        self.objects[handle].dynamic_shapes_kernel_specialization_strategy = strategy


def write_shape(place, shape):
    (c_int64 * len(shape)).from_address(place)[:] = shape
    return len(shape)


def unused_methods(headers):
    """Classes that define every pure virtual method of the interfaces, to abort."""
    lines = ["#pragma GCC system_header", "using namespace nvinfer1;", "using namespace apiv;"]
    text = "".join(
        (headers / name).read_text() for name in ("NvInferImpl.h", "NvInferRuntimeCommon.h")
    )
    text = re.sub(r"//.*|#if ENABLE_FEATURE[^#]*#endif", "", text)
    for name in (
        "VRuntime",
        "VCudaEngine",
        "VExecutionContext",
        "VRuntimeConfig",
        "IPluginRegistry",
    ):
        body = re.search(rf"^class {name}\b[^;{{]*\{{(.*?)^\}};", text, re.M | re.S)[1]
        methods = re.findall(r"virtual ([^;]*) = 0;", body)
        defined = (f"{method} override {{ __builtin_trap(); }}" for method in methods)
        lines += [f"struct Unused{name} : {name} {{", *defined, "};"]
    return "\n".join(lines) + "\n"


def build_library(flavour):
    """The C library with its TensorRT back end, under sanitizers. `flavour` is "10" or "rtx"."""
    real = need_folder("MTU_TEST_TENSORRT_HEADERS") / "include"
    headers = real if flavour == "10" else newer_headers(flavour)
    folder, cpp = BUILDS / "tensorrt-shim", ROOT / "runtime" / "cpp"
    (folder / flavour).mkdir(parents=True, exist_ok=True)
    (folder / flavour / "unused_methods.h").write_text(unused_methods(headers))
    nvcc = need_program("nvcc")
    plain = ("-c", "-g1", "-fPIC", "-ffunction-sections", f"-I{cpp}/include")
    plain += ("-ffp-contract=off", "-DMTU_BUILDING", '-DMTU_VERSION="0"', f"-I{cpp}/library")
    nvidia = ("-isystem", headers, "-isystem", cuda_headers(nvcc), f"-I{folder / flavour}")

    def compiled(source, place, *options):
        output = f"{folder.name}/{place}/{source.parent.name}-{source.stem}.o"
        if not is_current(BUILDS / output):
            compile_cpp(output, *plain, *options, source)
        return BUILDS / output

    library = {path for path in (cpp / "library").glob("*.cpp") if "onnx" not in path.name}
    for_gpu = {path for path in library if path.name.startswith(("cuda_", "tensorrt_"))}
    session = library - for_gpu - {cpp / "library" / "no_tensorrt.cpp"}
    for_gpu |= {*SHIM.glob("*.cpp"), ROOT / "plugins/tensorrt/plugin.cpp"}
    # tests/cpp runs the common code under sanitizers. Here its loops over pixels must be quick.
    parts = ("frames", "pictures", "system")
    common = [path for part in parts for path in cpp.glob(f"common/{part}/*.cpp")]
    objects = [
        compiled(path, ".", "-O1") for path in (*common, cpp / "common/model/model_format.cpp")
    ]
    objects += [compiled(path, ".", *SANITIZE) for path in sorted(session)]
    objects += [compiled(path, flavour, *SANITIZE, *nvidia) for path in sorted(for_gpu)]
    if not is_current(launch := folder / "launch.o"):
        options = ("-std=c++17", "-arch=compute_86", "-Xcompiler=-fPIC", f"-I{ROOT}/plugins")
        execute(nvcc, "-c", *options, ROOT / "plugins/tensorrt/launch.cu", "-o", launch)
    links = ("-shared", *SANITIZE, "-Wl,--wrap=dlopen,-Bsymbolic,--no-undefined")
    return compile_cpp(f"{folder.name}/{flavour}/libmtu.so", *links, *objects, launch)


def cuda_headers(nvcc):
    listed = execute(nvcc, "-M", "-x", "cu", os.devnull).decode()
    return Path(re.search(r"\S*/cuda_runtime_api\.h", listed)[0]).parent


def is_current(built):
    folders = (ROOT / "runtime" / "cpp", ROOT / "plugins", SHIM)
    sources = (path for folder in folders for path in folder.rglob("*.*"))
    sources = [*sources, __file__, Path(__file__).with_name("newer_headers.py")]
    return built.exists() and built.stat().st_mtime > max(map(os.path.getmtime, sources))
