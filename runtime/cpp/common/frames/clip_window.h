// One clip's way through a stream's slots: which frames each step reads, and where shots begin.
#pragma once

#include <array>
#include <cstdint>

#include "scene_cuts.h"

namespace mtu {

constexpr int kDelay = 2;  // frames that a step reads ahead
// The window's five frames, and one that can be uploaded while they are read. Being even, the
// count also makes the middle slot say which of two state buffers is current.
constexpr int kSlots = 6;
using Window = std::array<int, 2 * kDelay + 1>;

struct Step {
  Window window;
  int first;  // whether the step begins a shot
};

// Plain data that starts as zeros, so that Python can own it too.
class ClipWindow {
 public:
  int next_slot() const { return added_ % kSlots; }
  int held() const { return static_cast<int>(added_ - restored_); }

  // Counts the frame now in next_slot(), and says whether a step is due. Without a thumbnail the
  // frame continues its shot.
  bool add(const Thumbnail* thumbnail);
  // The step that restores the oldest held frame.
  Step take_step();

 private:
  int64_t shot_start(int64_t index) const { return shot_starts_[index % kSlots]; }

  int64_t added_, restored_, shot_starts_[kSlots];
  SceneCuts cuts_;
};

}  // namespace mtu
