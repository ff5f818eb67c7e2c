// What the values of a frame's samples say: that it must be refused, or that it needs `bits`.
#pragma once

#include "common/pictures/pixels.h"
#include "shared/frame_passes.h"

namespace mtu {

// Whether a sample of this type can hold a value that is refused.
inline bool can_be_implausible(const Pixels& frame) {
  return frame.planes[0].sample_bytes == sizeof(float) || frame.planes[0].unused_bits;
}

void check_values(const Pixels& frame, const Survey& survey);

// Watches 16-bit frames whose depth the caller has not given, for 10 or 12 bits taken as a very
// dark picture. It speaks once at most. Plain data that starts as zeros, so that Python can own it.
class DepthWatch {
 public:
  bool is_watching() const { return !decided_; }
  // Each returns the warning when it falls due, and otherwise null.
  const char* add(const Survey& survey);
  const char* end_clip();

 private:
  int dark_frames_, decided_;
};

}  // namespace mtu
