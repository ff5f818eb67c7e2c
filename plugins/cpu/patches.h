// Working on a map one patch at a time, so that what passes between two layers stays in the cache.
#pragma once

#include "simd.h"
#include "tensor.h"

namespace mtu::cpu {

// Covers `area` with patches of about equal size, none larger than `most`, and with sides that are
// multiples of `multiple` but at the far edges. The patches do not depend on the threads.
inline void for_patches(Area area, Grid most, int multiple, const Parallel& parallel,
                        const std::function<void(Area)>& work) {
  const auto side = [multiple](int whole, int longest) {
    return round_up(divide_up(whole, divide_up(whole, longest)), multiple);
  };
  const int height = side(area.height(), most.height), width = side(area.width(), most.width);
  const int across = divide_up(area.width(), width);
  parallel(divide_up(area.height(), height) * across, [&](int index) {
    const int top = area.top + index / across * height, left = area.left + index % across * width;
    work(Area{top, left, top + height, left + width}.within(area));
  });
}

// Part of a map, in working memory.
struct Patch {
  Scratch memory;
  View view;

  Patch(Area area, int channels, bool half = false)
      : memory(divide_up(area.height() * area.width() * channels, half ? 2 : 1)),
        view(View::dense(memory.get(), half, channels, area)) {}
};

}  // namespace mtu::cpu
