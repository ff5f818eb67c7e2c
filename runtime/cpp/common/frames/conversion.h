// Which passes take a stream's frames to the model and back. Every back end, in either language,
// gives them a workspace and runs them in order.
#pragma once

#include <cstdint>
#include <string>

#include "shared/frame_passes.h"

namespace mtu {

struct FrameOptions {
  double scale = 1, strength = 1;
};

// Refuses a value outside its range.
void check_frame_options(FrameOptions frame_options);
// The length of a frame's side once it is scaled.
int small_side(int side, double scale);

// The passes for one frame, to be run in order.
struct Jobs {
  FrameJob jobs[3];
  int count;

  const FrameJob* begin() const { return jobs; }
  const FrameJob* end() const { return jobs + count; }
};

struct Conversion {
  Frame like;  // only its size, type and layout count
  FrameOptions frame_options;
  int overlapping;  // whether a frame may go in while an earlier one comes out

  int model_width() const { return padded_side(small_side(like.width, frame_options.scale)); }
  int model_height() const { return padded_side(small_side(like.height, frame_options.scale)); }
  // The frames' size, and what the scale makes of it.
  std::string size_text() const;
  int64_t workspace_bytes() const;

  // `workspace` is aligned to 16 bytes, and `planes` are the slot's.
  Jobs inward(const Frame& frame, int slot, void* planes, void* workspace) const;
  Jobs outward(const Frame& frame, int slot, const void* planes, const void* restored,
               void* workspace) const;
};

// The job that makes the thumbnail of a frame on the GPU, and checks its values. `inspection` must
// start as zeros.
FrameJob inspection_job(const Frame& frame, void* inspection);

}  // namespace mtu
