// Turns CUDA's failures into errors, and gives its objects owners.
#pragma once

#include <cuda_runtime_api.h>

#include <memory>
#include <string>

#include "common/model/plan_rules.h"

struct CUctx_st;

namespace mtu::gpu {

inline void check(cudaError_t status) {
  if (status == cudaSuccess) return;
  cudaGetLastError();  // so that a later call does not report it again
  if (status == cudaErrorMemoryAllocation) out_of_memory();
  throw Error(MTU_DEVICE_ERROR,
              std::string("CUDA failed: ") + cudaGetErrorString(status) +
                  ". Check the GPU with nvidia-smi, and start the program again.");
}

// A hold on a GPU's primary context. Make it before TensorRT's runtime, which crashes where the
// driver is missing or too old.
class Context {
 public:
  explicit Context(int number);
  ~Context();
  Context(const Context&) = delete;
  Context& operator=(const Context&) = delete;

  const int gpu;

 private:
  friend class Current;
  int device_ = 0;
  CUctx_st* handle_ = nullptr;
};

// Makes a context current on this thread, and restores the caller's after. It never throws, so that
// destructors can use it; a failure shows in the next call.
class Current {
 public:
  explicit Current(const Context& context);
  ~Current();
  Current(const Current&) = delete;
  Current& operator=(const Current&) = delete;

 private:
  const bool pushed_;
};

template <auto Destroy>
struct Destroyer {
  template <typename Handle>
  void operator()(Handle handle) const {
    Destroy(handle);
  }
};

using Memory = std::unique_ptr<void, Destroyer<cudaFree>>;
using Pinned = std::unique_ptr<void, Destroyer<cudaFreeHost>>;
using Queue = std::unique_ptr<CUstream_st, Destroyer<cudaStreamDestroy>>;
using Event = std::unique_ptr<CUevent_st, Destroyer<cudaEventDestroy>>;
using Graph = std::unique_ptr<CUgraph_st, Destroyer<cudaGraphDestroy>>;
using GraphExec = std::unique_ptr<CUgraphExec_st, Destroyer<cudaGraphExecDestroy>>;

// Calls create(&handle, arguments...).
template <typename Owner, typename... Parameters, typename... Arguments>
Owner make(cudaError_t (*create)(typename Owner::pointer*, Parameters...), Arguments... arguments) {
  typename Owner::pointer handle;
  check(create(&handle, arguments...));
  return Owner(handle);
}

}  // namespace mtu::gpu
