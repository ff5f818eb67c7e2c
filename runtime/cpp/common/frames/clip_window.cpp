#include "clip_window.h"

#include <algorithm>

#include "stillness.h"

namespace mtu {
namespace {

constexpr int kFadeSteps = kDelay + 1;

}  // namespace

bool ClipWindow::add(const Thumbnail* thumbnail, const Glance* glance) {
  const bool cut = thumbnail && cuts_.is_cut(*thumbnail);
  shot_starts_[next_slot()] = cut || !added_ ? added_ : shot_start(added_ - 1);
  moved_[next_slot()] = !glance || !is_still(last_glance_, *glance);
  if (glance) last_glance_ = *glance;
  ++added_;
  return held() > kDelay;
}

Step ClipWindow::take_step() {
  const int64_t index = restored_++, start = shot_start(index);
  int64_t end = index;
  while (end + 1 < added_ && shot_start(end + 1) == start) ++end;
  Step step{};
  for (int offset = -kDelay; offset <= kDelay; ++offset) {
    step.window[offset + kDelay] = std::clamp(index + offset, start, end) % kSlots;
  }
  step.first = index == start || !fade_;
  const int pace = index == start ? kFadeSteps : 1;  // a new shot has nothing to fade from
  fade_ = std::clamp(fade_ + (is_near_motion(index, start, end) ? pace : -pace), 0, kFadeSteps);
  step.share = static_cast<float>(fade_) / kFadeSteps;
  step.skipped = !fade_;
  return step;
}

// Whether any two frames of the window differ. A cut is no motion, and a shot of one frame cannot
// show that it is still.
bool ClipWindow::is_near_motion(int64_t index, int64_t start, int64_t end) const {
  for (int64_t later = std::max(index - kDelay, start) + 1; later <= end; ++later) {
    if (moved_[later % kSlots]) return true;
  }
  return start == end;
}

}  // namespace mtu
