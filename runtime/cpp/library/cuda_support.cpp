#include "cuda_support.h"

#include <cuda.h>
#include <dlfcn.h>

namespace mtu::gpu {
namespace {

// The CUDA runtime has no stack of contexts, and its cudaSetDevice would make a context on GPU 0
// when it restored the caller's device. So these few calls go to the driver, which is opened at run
// time like TensorRT.
struct Driver {
  void* const library = dlopen("libcuda.so.1", RTLD_NOW);

  template <typename Function>
  Function* find(const char* name) const {
    return reinterpret_cast<Function*>(library ? dlsym(library, name) : nullptr);
  }

#define MTU_ENTRY(member, name) decltype(name)* const member = find<decltype(name)>(#name);
  MTU_ENTRY(init, cuInit)
  MTU_ENTRY(version, cuDriverGetVersion)
  MTU_ENTRY(count, cuDeviceGetCount)
  MTU_ENTRY(device, cuDeviceGet)
  MTU_ENTRY(retain, cuDevicePrimaryCtxRetain)
  MTU_ENTRY(release, cuDevicePrimaryCtxRelease_v2)
  MTU_ENTRY(push, cuCtxPushCurrent_v2)
  MTU_ENTRY(pop, cuCtxPopCurrent_v2)
#undef MTU_ENTRY
};

const Driver& driver() {
  static const Driver only;
  return only;
}

[[noreturn]] void refuse(const std::string& message) { throw Error(MTU_DEVICE_ERROR, message); }

void require(CUresult status) {
  if (status == CUDA_ERROR_OUT_OF_MEMORY) out_of_memory();
  if (status == CUDA_ERROR_DEVICE_UNAVAILABLE) {
    refuse(
        "The GPU is in exclusive-process mode, and is taken. Stop the other program that uses it.");
  }
  if (status == CUDA_SUCCESS) return;
  refuse("The NVIDIA driver fails with CUDA error " + std::to_string(status) +
         ". Update it, and reboot.");
}

void require_gpu(int gpu) {
  const CUresult status = driver().init ? driver().init(0) : CUDA_ERROR_STUB_LIBRARY;
  if (status == CUDA_ERROR_STUB_LIBRARY) {
    refuse("There is no NVIDIA driver. Install one, or give the ONNX file.");
  }
  int count = 0, version = 0;
  if (status != CUDA_ERROR_NO_DEVICE) require(status ? status : driver().count(&count));
  if (gpu >= count) {
    refuse("There is no GPU " + std::to_string(gpu) +
           ". Check nvidia-smi and CUDA_VISIBLE_DEVICES, or give the ONNX file.");
  }
  require(driver().version(&version));
  if (version / 1000 < CUDART_VERSION / 1000) {
    const std::string has = std::to_string(version / 1000);
    refuse("The NVIDIA driver is for CUDA " + has + ", and this library was built for CUDA " +
           std::to_string(CUDART_VERSION / 1000) + ". Update the driver, or build with CUDA " +
           has + "'s toolkit and TensorRT.");
  }
}

}  // namespace

Context::Context(int number) : gpu(number) {
  require_gpu(gpu);
  require(driver().device(&device_, gpu));
  require(driver().retain(&handle_, device_));
}

Context::~Context() { driver().release(device_); }

Current::Current(const Context& context)
    : pushed_(driver().push(context.handle_) == CUDA_SUCCESS) {}

Current::~Current() {
  CUcontext popped;
  if (pushed_) driver().pop(&popped);
}

}  // namespace mtu::gpu
