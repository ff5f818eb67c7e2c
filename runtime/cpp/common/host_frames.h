// Frames in host memory, to and from the model's padded FP32 planes.
#pragma once

#include "cuda/frame.h"

namespace mtu {

bool has_plausible_values(const Frame& frame);
// The last row and column are repeated into the padding.
void frame_to_planes(const Frame& frame, float* planes);
void planes_to_frame(const float* planes, const Frame& frame);
void make_thumbnail(const Frame& frame, Thumbnail& thumbnail);

}  // namespace mtu
