// Launching our kernels from code that nvcc does not compile.
#pragma once

#include <cuda_runtime_api.h>

#include "cuda/launches.h"

namespace mtu::cuda {

// `argument` is the kernel's one parameter: Operands, or a FrameJob.
cudaError_t launch(const Launch& how, void* argument, cudaStream_t stream);

}  // namespace mtu::cuda
