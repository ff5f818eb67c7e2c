// One clip's way through a stream, as in mtu_runtime/_clip.py.
#pragma once

#include <algorithm>
#include <cstdint>

#include "backend.h"
#include "common/scene_cuts.h"

namespace mtu {

class Clip {
 public:
  Clip(Stream& stream, bool scene_cuts) : stream_(stream), scene_cuts_(scene_cuts) {}

  int64_t held() const { return added_ - restored_; }
  bool finishing() const { return finishing_; }

  bool add(const PlacedFrame& input, const PlacedFrame& output) {
    stream_.store(added_ % kSlots, input, scene_cuts_ ? &thumbnail_ : nullptr);
    const bool cut = scene_cuts_ && cuts_.is_cut(thumbnail_);
    shot_starts_[added_ % kSlots] = cut || !added_ ? added_ : shot_start(added_ - 1);
    ++added_;
    if (held() <= kDelay) return false;
    step(output);
    return true;
  }

  void finish_one(const PlacedFrame& output) {
    finishing_ = true;
    step(output);
  }

 private:
  int64_t shot_start(int64_t index) const { return shot_starts_[index % kSlots]; }

  void step(const PlacedFrame& output) {
    const int64_t index = restored_++, start = shot_start(index);
    int64_t end = index;
    while (end + 1 < added_ && shot_start(end + 1) == start) ++end;
    Window window;
    for (int offset = -kDelay; offset <= kDelay; ++offset) {
      window[offset + kDelay] = std::clamp(index + offset, start, end) % kSlots;
    }
    stream_.step(window, index == start, output);
  }

  Stream& stream_;
  bool scene_cuts_, finishing_ = false;
  int64_t added_ = 0, restored_ = 0, shot_starts_[kSlots] = {};
  SceneCuts cuts_{};
  Thumbnail thumbnail_;
};

}  // namespace mtu
