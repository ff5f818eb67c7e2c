// Between planes and channels-last pixels. Needs AVX2.
#pragma once

#include "tensor.h"

namespace mtu::cpu {

// Writes `count` pixels of `channels` floats. With fewer than eight channels, each pixel is
// followed by zeros up to eight, so `to` needs that much room for its last one.
void interleave(const void* const* planes, int channels, bool half, Index offset, int count,
                float* to, Index pixel_stride);

// Reads whole vectors, so each pixel of `from` must have eight floats or more.
void deinterleave(const float* from, Index pixel_stride, int count, const Planes& to,
                  Index plane_stride, Index offset);

}  // namespace mtu::cpu
