#include <cstring>

#include "cuda/kernels.cu"
#include "launch.h"

namespace mtu::cuda {

cudaError_t launch(const Launch& how, void* argument, cudaStream_t stream) {
  const void* kernel = nullptr;
#define MTU_CHOOSE(name) \
  if (!std::strcmp(how.kernel, #name)) kernel = reinterpret_cast<const void*>(mtu_kernel_##name);
  MTU_MATCHING_KERNELS(MTU_CHOOSE)
  MTU_FRAME_KERNELS(MTU_CHOOSE)
  const dim3 grid(how.grid[0], how.grid[1], how.grid[2]);
  return cudaLaunchKernel(kernel, grid, dim3(how.block), &argument, 0, stream);
}

}  // namespace mtu::cuda
