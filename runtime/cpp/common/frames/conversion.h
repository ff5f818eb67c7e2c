// Which passes take a stream's frames to the model and back. Every back end, in either language,
// gives them a workspace and runs them in order.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string>

#include "common/pictures/pixels.h"
#include "shared/frame_passes.h"

namespace mtu {

// Each refuses a value outside its range.
void check_scale(double scale);
void check_strength(double strength);
// The length of a frame's side once it is scaled.
int small_side(int side, double scale);

// The passes for one frame, to be run in order.
struct Jobs {
  FrameJob jobs[8];
  int count;

  const FrameJob* begin() const { return jobs; }
  const FrameJob* end() const { return jobs + count; }
};

// Which parts of an Inspection to fill in.
struct Questions {
  int values, thumbnail, glance;

  bool any() const { return values || thumbnail || glance; }
  // The bytes of an Inspection that hold the answers.
  size_t bytes() const {
    if (glance) return sizeof(Inspection);
    return thumbnail ? offsetof(Inspection, glance) : sizeof(Survey);
  }
  // Each is null if it was not asked for.
  const Thumbnail* thumbnail_in(const Inspection& found) const {
    return thumbnail ? &found.thumbnail : nullptr;
  }
  const Glance* glance_in(const Inspection& found) const {
    return glance ? &found.glance : nullptr;
  }
};

struct Conversion {
  Pixels like;  // its addresses and strides do not count
  double scale;
  int keeps_grey;   // see Note [Grey stays grey]
  int overlapping;  // whether a frame may go in while an earlier one comes out

  int small_width() const { return small_side(like.width(), scale); }
  int small_height() const { return small_side(like.height(), scale); }
  int model_width() const { return padded_side(small_width()); }
  int model_height() const { return padded_side(small_height()); }
  // The frames' size, and what the scale makes of it.
  std::string size_text() const;
  int64_t workspace_bytes() const;

  // `workspace` is aligned to 16 bytes, and `planes` are the slot's.
  Jobs inward(const Pixels& frame, int slot, void* planes, void* workspace) const;
  // For the frame that has just gone in. Its Survey must start as zeros. Only a picture's
  // inspection reads the workspace.
  Jobs inspect(const Pixels& frame, Questions questions, void* inspection, void* workspace) const;
  // At a strength of zero, `restored` is not read.
  Jobs outward(const Pixels& frame, int slot, const void* planes, const void* restored,
               double strength, void* workspace) const;
};

// The two differ only in their addresses and strides.
Jobs copy_jobs(const Pixels& from, const Pixels& to);

}  // namespace mtu
