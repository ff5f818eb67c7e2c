// Frames to and from the model's planes on the GPU, so that only 8 or 16 bits cross the bus.
#pragma once

#include "frame.h"

namespace mtu::cuda {

template <typename Body>
__device__ void with_sample_type(const Frame& frame, Body body) {
  const int x = blockIdx.x * blockDim.x + threadIdx.x, y = blockIdx.y;
  if (frame.sample_bytes == 1) body(static_cast<unsigned char>(0), y, x);
  if (frame.sample_bytes == 2) body(static_cast<unsigned short>(0), y, x);
  if (frame.sample_bytes == 4) body(0.f, y, x);
}

__device__ inline float& plane_value(const FrameJob& job, int channel, int y, int x) {
  const long long row = channel * padded_side(job.frame.height) + y;
  return static_cast<float*>(job.other)[row * padded_side(job.frame.width) + x];
}

}  // namespace mtu::cuda

extern "C" __global__ void mtu_kernel_frame_to_planes(mtu::FrameJob job) {
  using namespace mtu;
  const Frame& frame = job.frame;
  mtu::cuda::with_sample_type(frame, [&](auto zero, int y, int x) {
    if (y >= padded_side(frame.height) || x >= padded_side(frame.width)) return;
    const int row = min(y, frame.height - 1), column = min(x, frame.width - 1);
    for (int c = 0; c < 3; ++c) {
      mtu::cuda::plane_value(job, c, y, x) =
          to_unit(sample_at<decltype(zero)>(frame, row, column, c));
    }
  });
}

extern "C" __global__ void mtu_kernel_planes_to_frame(mtu::FrameJob job) {
  using namespace mtu;
  mtu::cuda::with_sample_type(job.frame, [&](auto zero, int y, int x) {
    using Sample = decltype(zero);
    if (y >= job.frame.height || x >= job.frame.width) return;
    for (int c = 0; c < 3; ++c) {
      sample_at<Sample>(job.frame, y, x, c) =
          from_unit<Sample>(mtu::cuda::plane_value(job, c, y, x));
    }
  });
}

// The host clears `implausible` first. Threads that set it all write the same value.
extern "C" __global__ void mtu_kernel_inspect_frame(mtu::FrameJob job) {
  using namespace mtu;
  const Frame& frame = job.frame;
  Inspection& inspection = *static_cast<Inspection*>(job.other);
  mtu::cuda::with_sample_type(frame, [&](auto zero, int y, int x) {
    if (y < kThumbnailHeight && x < kThumbnailWidth) {
      shrink_pixel<decltype(zero)>(frame, y, x, inspection.thumbnail);
    }
    if (frame.sample_bytes != sizeof(float) || y >= frame.height || x >= frame.width) return;
    for (int c = 0; c < 3; ++c) {
      if (!is_plausible(sample_at<float>(frame, y, x, c))) inspection.implausible = 1;
    }
  });
}
