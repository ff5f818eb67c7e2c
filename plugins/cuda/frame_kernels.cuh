// Frames to and from the model's planes on the GPU, so that only 8 or 16 bits cross the bus.
#pragma once

#include "picture_kernels.cuh"
#include "shared/frame_passes.h"

// See Note [One pass, two machines].
extern "C" __global__ void mtu_kernel_frame_pass(const mtu::FrameJob job) {
  const int x = blockIdx.x * blockDim.x + threadIdx.x, y = blockIdx.y;
  if (x >= job.columns) return;
  if (only_inspects(job.pass)) return inspect_tile(job, {x, y, x + 1, y + 1});
  if (!is_on_picture(job.pass)) return convert_tile(job, {x, y, x + 1, y + 1});
  with_sample_type(job.picture, [&](auto zero) {
    if (job.pass == mtu::Pass::kToRgb) mtu::cuda::to_rgb<decltype(zero)>(job, y, x);
    if (job.pass == mtu::Pass::kAddChange) mtu::cuda::add_change<decltype(zero)>(job, y, x);
  });
}
