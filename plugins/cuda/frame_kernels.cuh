// Frames to and from the model's planes on the GPU, so that only 8 or 16 bits cross the bus.
#pragma once

#include "shared/frame_passes.h"

namespace mtu::cuda {

// Threads that set `implausible` all write the same value.
template <typename Sample>
__device__ void inspect(const Frame& frame, int y, int x, Inspection& inspection) {
  if (y < kThumbnailHeight && x < kThumbnailWidth) {
    shrink_pixel<Sample>(frame, y, x, inspection.thumbnail);
  }
  if (frame.sample_bytes != sizeof(float) || y >= frame.height || x >= frame.width) return;
  for (int c = 0; c < 3; ++c) {
    if (!is_plausible(sample_at<float>(frame, y, x, c))) inspection.implausible = 1;
  }
}

}  // namespace mtu::cuda

// See Note [One pass, two machines].
extern "C" __global__ void mtu_kernel_frame_pass(const mtu::FrameJob job) {
  const int x = blockIdx.x * blockDim.x + threadIdx.x, y = blockIdx.y;
  if (x >= job.columns) return;
  if (job.pass != mtu::Pass::kInspect) return run_tile(job, {x, y, x + 1, y + 1});
  with_sample_type(job.frame, [&](auto zero) {
    mtu::cuda::inspect<decltype(zero)>(job.frame, y, x, *static_cast<mtu::Inspection*>(job.to));
  });
}
