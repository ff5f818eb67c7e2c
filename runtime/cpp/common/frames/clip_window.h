// One clip's way through a stream's slots: which frames each step reads, where shots begin, and
// which frames are skipped as still.
//
// Note [Fading]
// The model changes even a still picture a little, so turning it on or off at once would show. Its
// share rises over the frames that are held when motion is first seen, and is whole at the first
// that has moved. It falls in the same steps once the frames on both sides are still.
#pragma once

#include <array>
#include <cstdint>

#include "scene_cuts.h"
#include "shared/glance.h"

namespace mtu {

constexpr int kDelay = 2;  // frames that a step reads ahead
// The window's five frames, and one that can be uploaded while they are read. Being even, the
// count also makes the middle slot say which of two state buffers is current.
constexpr int kSlots = 6;
using Window = std::array<int, 2 * kDelay + 1>;

struct Step {
  Window window;
  int first;    // whether the state starts afresh, as at a new shot or after skipped frames
  float share;  // of the strength, from 0 to 1; see Note [Fading]
  int skipped;  // whether the frame passes untouched, with no run of the model
};

// Plain data that starts as zeros, so that Python can own it too.
class ClipWindow {
 public:
  int next_slot() const { return added_ % kSlots; }
  int held() const { return static_cast<int>(added_ - restored_); }

  // Counts the frame now in next_slot(), and says whether a step is due. Without a thumbnail the
  // frame continues its shot, and without a glance it counts as moved.
  bool add(const Thumbnail* thumbnail, const Glance* glance = nullptr);
  // The step that restores the oldest held frame.
  Step take_step();

 private:
  int64_t shot_start(int64_t index) const { return shot_starts_[index % kSlots]; }
  bool is_near_motion(int64_t index, int64_t start, int64_t end) const;

  int64_t added_, restored_, shot_starts_[kSlots];
  bool moved_[kSlots];  // since the frame before
  int fade_;            // the last step's share, in steps of the fade
  SceneCuts cuts_;
  Glance last_glance_;
};

}  // namespace mtu
