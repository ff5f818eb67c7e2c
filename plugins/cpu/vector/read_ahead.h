// Memory that will soon be needed, fetched a few lines at a time between multiply-adds.
//
// The transforms read and write maps in bursts, faster than main memory can follow, while the
// products leave it idle. This moves the traffic under the products.
#pragma once

#include "vec.h"

namespace mtu::cpu {
namespace {

MTU_INLINE void prefetch(const char* address) { __builtin_prefetch(address, 0, 2); }

// A loop fetches a little of this at each step. A burst of fetches would stall it.
struct Stretch {
  const char* start;
  Index step_bytes;

  MTU_INLINE void fetch(int step) const { prefetch(start + step * step_bytes); }
};

class ReadAhead {
 public:
  MTU_INLINE ReadAhead() {}

  void add(const View& view, int image, Area area) {
    area = area.within(view.area);
    if (!view.data || area.empty()) return;
    const Index bytes =
        (area.width() - 1) * view.pixel_bytes + view.channels * element_bytes(view.half);
    for (int y = area.top; y < area.bottom && count_ < kMostRanges; ++y) {
      ranges_[count_++] = {view.at(y, area.left, image), bytes};
      lines_ += bytes / kLineBytes + 1;
    }
  }

  void spread_over(int calls) { lines_per_call_ = static_cast<int>(lines_ / calls + 1); }

  // The next lines, for a loop of this many steps. Those that it has no steps for are fetched now.
  MTU_INLINE Stretch take(int steps) {
    if (next_ == count_) return {reinterpret_cast<const char*>(this), 0};
    const Range range = ranges_[next_];
    const Index end = std::min(done_ + lines_per_call_ * kLineBytes, range.bytes);
    Index at = done_;
    for (; at < end - steps * kLineBytes; at += kLineBytes) prefetch(range.start + at);
    done_ = end;
    if (end == range.bytes) ++next_, done_ = 0;
    return {range.start + at, divide_up(static_cast<int>(end - at), steps)};
  }

 private:
  static constexpr int kMostRanges = 128;
  struct Range {
    const char* start;
    Index bytes;
  };
  Range ranges_[kMostRanges];
  int count_ = 0, next_ = 0, lines_per_call_ = 0;
  Index lines_ = 0, done_ = 0;
};

}  // namespace
}  // namespace mtu::cpu
