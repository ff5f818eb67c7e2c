// The CUDA driver and runtime, as their real headers declare them. The statuses that the stand-in
// returns have the same numbers in both.

#include <cuda.h>
#include <cuda_runtime_api.h>
#include <dlfcn.h>

#include <cstring>
#include <map>
#include <string>

#include "bridge.h"

namespace {

template <typename... Arguments>
CUresult driver(const char* name, Arguments... arguments) {
  return static_cast<CUresult>(bridge::call(name, arguments...));
}

thread_local cudaError_t last_error;

template <typename... Arguments>
cudaError_t runtime(const char* name, Arguments... arguments) {
  const auto status = static_cast<cudaError_t>(bridge::call(name, arguments...));
  return status == cudaSuccess ? status : last_error = status;
}

// The runtime takes null for the default stream.
cudaStream_t named(cudaStream_t stream) { return stream ? stream : cudaStreamLegacy; }

std::map<const void*, const char*>& kernel_names() {
  static std::map<const void*, const char*> names;
  return names;
}

}  // namespace

extern "C" {

void stand_in_connect(bridge::Callback callback) { bridge::callback = callback; }

// The library opens the driver and TensorRT by name. The linker sends it here, and it finds us.
void* __real_dlopen(const char* name, int flags);
void* __wrap_dlopen(const char* name, int flags) {
  Dl_info self;
  dladdr(reinterpret_cast<void*>(stand_in_connect), &self);
  for (const char* ours : {"libcuda.so.1", "libnvinfer.so.10", "libtensorrt_rtx.so.1"}) {
    if (name && !std::strcmp(name, ours)) return __real_dlopen(self.dli_fname, RTLD_NOW);
  }
  return __real_dlopen(name, flags);
}

CUresult cuInit(unsigned) { return CUDA_SUCCESS; }
CUresult cuDriverGetVersion(int* version) { return driver("cuDriverGetVersion", version); }
CUresult cuDeviceGetCount(int* count) { return *count = bridge::call("gpus"), CUDA_SUCCESS; }
CUresult cuDeviceGet(CUdevice* device, int ordinal) {
  return driver("cuDeviceGet", device, ordinal);
}
CUresult cuDevicePrimaryCtxRetain(CUcontext* context, CUdevice device) {
  return driver("cuDevicePrimaryCtxRetain", context, device);
}
CUresult cuDevicePrimaryCtxRelease(CUdevice device) {
  return driver("cuDevicePrimaryCtxRelease", device);
}
CUresult cuCtxPushCurrent(CUcontext context) { return driver("cuCtxPushCurrent", context); }
CUresult cuCtxPopCurrent(CUcontext* context) { return driver("cuCtxPopCurrent", context); }

cudaError_t cudaGetLastError() {
  const cudaError_t status = last_error;
  return last_error = cudaSuccess, status;
}
const char* cudaGetErrorString(cudaError_t) { return "a fault of the stand-in"; }

cudaError_t cudaMalloc(void** address, size_t size) { return runtime("cuMemAlloc", address, size); }
cudaError_t cudaFree(void* address) { return runtime("cuMemFree", address); }
cudaError_t cudaHostAlloc(void** address, size_t size, unsigned flags) {
  return runtime("cuMemHostAlloc", address, size, flags);
}
cudaError_t cudaFreeHost(void* address) { return runtime("cuMemFreeHost", address); }
cudaError_t cudaMemsetAsync(void* address, int value, size_t size, cudaStream_t stream) {
  return runtime("cuMemsetD8Async", address, value, size, named(stream));
}
cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t size, cudaMemcpyKind kind,
                            cudaStream_t stream) {
  const char* name = kind == cudaMemcpyHostToDevice ? "cuMemcpyHtoDAsync" : "cuMemcpyDtoHAsync";
  return runtime(name, to, from, size, named(stream));
}
// Since CUDA 11, memory that CUDA does not know is no error.
cudaError_t cudaPointerGetAttributes(cudaPointerAttributes* attributes, const void* address) {
  *attributes = {};
  const bool known = driver("cuPointerGetAttribute", &attributes->device,
                            CU_POINTER_ATTRIBUTE_DEVICE_ORDINAL, address) == CUDA_SUCCESS;
  attributes->type = known ? cudaMemoryTypeDevice : cudaMemoryTypeUnregistered;
  return cudaSuccess;
}

cudaError_t cudaStreamCreateWithFlags(cudaStream_t* stream, unsigned flags) {
  return runtime("cuStreamCreate", stream, flags);
}
cudaError_t cudaStreamDestroy(cudaStream_t stream) { return runtime("cuStreamDestroy", stream); }
cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
  return runtime("cuStreamSynchronize", named(stream));
}
cudaError_t cudaStreamWaitEvent(cudaStream_t stream, cudaEvent_t event, unsigned flags) {
  return runtime("cuStreamWaitEvent", named(stream), event, flags);
}
cudaError_t cudaEventCreateWithFlags(cudaEvent_t* event, unsigned flags) {
  return runtime("cuEventCreate", event, flags);
}
cudaError_t cudaEventDestroy(cudaEvent_t event) { return runtime("cuEventDestroy", event); }
cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t stream) {
  return runtime("cuEventRecord", event, named(stream));
}
cudaError_t cudaEventSynchronize(cudaEvent_t event) { return runtime("cuEventSynchronize", event); }

cudaError_t cudaStreamBeginCapture(cudaStream_t stream, cudaStreamCaptureMode mode) {
  return runtime("cuStreamBeginCapture", named(stream), mode);
}
cudaError_t cudaStreamEndCapture(cudaStream_t stream, cudaGraph_t* graph) {
  *graph = nullptr;
  return runtime("cuStreamEndCapture", graph, stream);
}
cudaError_t cudaGraphInstantiate(cudaGraphExec_t* ready, cudaGraph_t graph,
                                 unsigned long long flags) {
  return runtime("cuGraphInstantiate", ready, graph, flags);
}
cudaError_t cudaGraphLaunch(cudaGraphExec_t ready, cudaStream_t stream) {
  return runtime("cuGraphLaunch", ready, named(stream));
}
cudaError_t cudaGraphDestroy(cudaGraph_t graph) { return runtime("cuGraphDestroy", graph); }
cudaError_t cudaGraphExecDestroy(cudaGraphExec_t ready) {
  return runtime("cuGraphExecDestroy", ready);
}

cudaError_t cudaLaunchKernel(const void* kernel, dim3 grid, dim3 block, void** arguments,
                             size_t shared, cudaStream_t stream) {
  return runtime("launch", kernel_names().at(kernel), grid.x, grid.y, grid.z, block.x, block.y,
                 block.z, shared, named(stream), arguments, 0);
}

// The code that nvcc adds to launch.cu announces each kernel as the library loads.
void** __cudaRegisterFatBinary(void*) { return nullptr; }
void __cudaRegisterFatBinaryEnd(void**) {}
void __cudaUnregisterFatBinary(void**) {}
void __cudaRegisterFunction(void**, const char* kernel, char*, const char* name, int, uint3*,
                            uint3*, dim3*, dim3*, int*) {
  kernel_names()[kernel] = name;
}

// These serve launches written with <<< >>>, of which we have none.
void __cudaPopCallConfiguration() { __builtin_trap(); }
void __cudaGetKernel() { __builtin_trap(); }
void __cudaLaunchKernel() { __builtin_trap(); }
void __cudaInitModule() { __builtin_trap(); }
}
