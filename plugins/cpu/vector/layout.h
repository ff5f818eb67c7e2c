// Conversions between planes and channels-last pixels, and between FP16 and FP32.
#pragma once

#include "vec.h"

namespace mtu::cpu {
namespace {

template <typename Element>
MTU_INLINE Vec load_up_to(const Element* from, Index count) {
  return count >= kLanes ? load(from) : Part::load_first(from, static_cast<int>(count));
}

template <typename Element>
MTU_INLINE void store_up_to(Element* to, Vec value, Index count) {
  count >= kLanes ? store(to, value) : Part::store_first(to, value, static_cast<int>(count));
}

inline void widen(const Half* from, Index count, float* to) {
  for (Index i = 0; i < count; i += kLanes) {
    store_up_to(to + i, load_up_to(from + i, count - i), count - i);
  }
}

// Passes `count` pixels to move.square<Whole>(part, x, count), a vector of them at a time. The last
// vector overlaps its neighbour where it can.
template <typename Move>
MTU_INLINE void for_squares(int channels, int count, const Move move) {
  for (int next = 0; next < channels; next += kLanes) {
    const Part part(next, std::max(channels, kLeastChannels));
    if (count < kLanes) {
      move.template square<false>(part, 0, count);
      continue;
    }
    for (int x = 0; x < count; x += kLanes) {
      move.template square<true>(part, std::min(x, count - kLanes), kLanes);
    }
  }
}

template <typename Element>
struct Interleaving {
  const char* const* lines;
  int channels;
  char* pixels;
  Index pixel_bytes;

  template <bool Whole>
  MTU_INLINE void square(Part part, int x, int count) const {
    Vec square[kLanes];
    MTU_UNROLL for (int i = 0; i < kLanes; ++i) {
      const int c = part.start + i;
      square[i] =
          c < channels ? load_up_to(reinterpret_cast<const Element*>(lines[c]) + x, count) : Vec{};
    }
    transpose(square);
    MTU_UNROLL for (int i = 0; i < kLanes; ++i) {
      if (Whole || i < count) part.set(as<Element>(pixels + (x + i) * pixel_bytes), square[i]);
    }
  }
};

template <typename Element>
void interleave_as(const char* const* lines, int channels, const View& to, int y) {
  for_squares(to.channels, to.area.width(),
              Interleaving<Element>{lines, channels, to.at(y, to.area.left), to.pixel_bytes});
}

inline void interleave(const char* const* lines, int channels, const View& to, int y) {
  (to.half ? interleave_as<Half> : interleave_as<float>)(lines, channels, to, y);
}

template <typename From, typename To>
struct Deinterleaving {
  char* pixels;
  Index pixel_bytes;
  To* line;
  Index plane;
  int channels;

  template <bool Whole>
  MTU_INLINE void square(Part part, int x, int count) const {
    Vec square[kLanes];
    MTU_UNROLL for (int i = 0; i < kLanes; ++i) {
      square[i] = Whole || i < count ? part.of(as<From>(pixels + (x + i) * pixel_bytes)) : Vec{};
    }
    transpose(square);
    MTU_UNROLL for (int i = 0; i < kLanes; ++i) {
      const int c = part.start + i;
      if (c < channels) store_up_to(line + c * plane + x, square[i], count);
    }
  }
};

template <typename From, typename To>
void deinterleave_as(const View& from, const Planes& to) {
  const int left = from.area.left;
  for (int y = from.area.top; y < from.area.bottom; ++y) {
    if (y + 1 < from.area.bottom) to.prefetch(y + 1, left, from.area.right);
    for_squares(to.channels, from.area.width(),
                Deinterleaving<From, To>{from.at(y, left), from.pixel_bytes,
                                         as<To>(to.at(0, y, left)), to.grid.pixels(), to.channels});
  }
}

inline void deinterleave(const View& from, const Planes& to) {
  const auto chosen = !to.half    ? deinterleave_as<float, float>
                      : from.half ? deinterleave_as<Half, Half>
                                  : deinterleave_as<float, Half>;
  chosen(from, to);
}

}  // namespace
}  // namespace mtu::cpu
