// The weights that shrink a frame and enlarge the model's change, along one side. Positions are
// whole numbers until the last moment, so they are exact at any size.
#pragma once

#include "frame.h"

namespace mtu {

// The full-size pixels that one small pixel covers, each by its share of the area.
struct Area {
  int small, low, high;  // in units of which a full-size pixel has `small`
  int begin, end;
  float unit;

  MTU_SHARED Area(int index, int small_side, int full_side)
      : small(small_side),
        low(index * full_side),
        high(low + full_side),
        begin(low / small),
        end((high + small - 1) / small),
        unit(1.f / full_side) {}

  MTU_SHARED float weight(int source) const {
    return (lesser((source + 1) * small, high) - greater(source * small, low)) * unit;
  }
};

// The small pixels that make one full-size pixel. A small pixel is a mean over its area, which
// exceeds the value at its centre by 1/24 of the curvature. So these are bicubic weights, applied
// after that excess is taken off.
struct Taps {
  static constexpr int kCount = 6;
  int sources[kCount];
  float weights[kCount];

  MTU_SHARED Taps(int index, int full_side, int small_side) {
    const int position = (2 * index + 1) * small_side + full_side;  // one pixel on, to be positive
    const float past = static_cast<float>(position % (2 * full_side)) / (2 * full_side);
    const float scale = static_cast<float>(small_side) / full_side;
    const float excess = (1 - scale * scale) / 24;
    for (int tap = 0; tap < kCount; ++tap) {
      sources[tap] = greater(lesser(position / (2 * full_side) - 3 + tap, small_side - 1), 0);
      const float away = past + (2 - tap);
      weights[tap] = (1 + 2 * excess) * cubic(away) - excess * (cubic(away - 1) + cubic(away + 1));
    }
  }

  // Keys's kernel, with a slope of -3/4.
  static MTU_SHARED float cubic(float away) {
    const float x = away < 0 ? -away : away;
    if (x < 1) return (1.25f * x - 2.25f) * x * x + 1;
    return x < 2 ? -0.75f * (x - 1) * (x - 2) * (x - 2) : 0;
  }
};

}  // namespace mtu
