// Enough of CUDA for the kernels' own source to run on the host. Tests only.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>

#define __global__
#define __device__
#define __launch_bounds__(...)
#ifndef __shared__
#define __shared__ static  // blocks run one at a time
#endif

using __half = _Float16;
using std::min;

struct alignas(8) uint2 {
  unsigned x, y;
};
struct alignas(8) float2 {
  float x, y;
};
struct alignas(16) uint4 {
  unsigned x, y, z, w;
};
struct Index3 {
  unsigned x, y, z;
};
extern Index3 threadIdx, blockIdx, blockDim;

void __syncthreads();
void __syncwarp();
