#include "clip_window.h"

#include <algorithm>

namespace mtu {

bool ClipWindow::add(const Thumbnail* thumbnail) {
  const bool cut = thumbnail && cuts_.is_cut(*thumbnail);
  shot_starts_[next_slot()] = cut || !added_ ? added_ : shot_start(added_ - 1);
  ++added_;
  return held() > kDelay;
}

Step ClipWindow::take_step() {
  const int64_t index = restored_++, start = shot_start(index);
  int64_t end = index;
  while (end + 1 < added_ && shot_start(end + 1) == start) ++end;
  Step step{{}, index == start};
  for (int offset = -kDelay; offset <= kDelay; ++offset) {
    step.window[offset + kDelay] = std::clamp(index + offset, start, end) % kSlots;
  }
  return step;
}

}  // namespace mtu
