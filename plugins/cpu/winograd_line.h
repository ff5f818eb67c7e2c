// Winograd's transforms along one line of an 8x8 tile, for F(6x6, 3x3) and F(4x4, 5x5).
//
// The points are 0, 1, -1, 2, -2, 1/2, -1/2 and infinity. Reciprocal pairs keep the powers, and so
// the rounding error, small, and opposite pairs share their sums.
#pragma once

#include "simd.h"
#include "tensor.h"

namespace mtu::cpu {

constexpr int kSide = 8, kPoints = kSide * kSide;

constexpr float power(int point, int exponent, int highest) {
  constexpr float kValues[] = {0, 1, -1, 2, -2, 0.5f, -0.5f};
  if (point == kSide - 1) return exponent == highest;
  float result = 1;
  for (int i = 0; i < exponent; ++i) result *= kValues[point];
  return result;
}

constexpr float filter_factor(int point, int tap, int size) {
  constexpr float kScales[] = {1, -2.f / 9, -2.f / 9, 1.f / 90, 1.f / 90, 32.f / 45, 32.f / 45, 1};
  return kScales[point] * power(point, tap, size - 1);
}

// An odd number of cache lines, so that the points of a line fall in different cache sets.
constexpr Index point_stride(int floats) { return (divide_up(floats, 16) | 1) * 16; }

MTU_INLINE void transform_input_line(const Vec (&d)[kSide], float* out, Index out_step) {
  store(out, d[0] - d[6] + (d[4] - d[2]) * 5.25f);
  store(out + 7 * out_step, d[7] - d[1] + (d[3] - d[5]) * 5.25f);
  const Vec middle = d[3] * -2.5f;
  const Vec even[] = {d[2] + d[6] - d[4] * 4.25f, d[6] + d[2] * 0.25f - d[4] * 1.25f,
                      d[6] + (d[2] - d[4] * 1.25f) * 4.f};
  const Vec odd[] = {d[1] + d[5] - d[3] * 4.25f, middle + d[1] * 0.5f + d[5] * 2.f,
                     middle + d[1] * 2.f + d[5] * 0.5f};
  MTU_UNROLL for (int i = 0; i < 3; ++i) {
    store(out + (2 * i + 1) * out_step, even[i] + odd[i]);
    store(out + (2 * i + 2) * out_step, even[i] - odd[i]);
  }
}

template <int Step>
MTU_INLINE void transform_output_line(const float* in, Index in_step, Vec (&out)[Step]) {
  Vec pairs[2][3];
  MTU_UNROLL for (int i = 0; i < 3; ++i) {
    const Vec plus = load(in + (2 * i + 1) * in_step), minus = load(in + (2 * i + 2) * in_step);
    pairs[0][i] = plus + minus;
    pairs[1][i] = plus - minus;
  }
  MTU_UNROLL for (int i = 0; i < Step; ++i) {
    const float scale = static_cast<float>(1 << i);
    out[i] = pairs[i % 2][0] + pairs[i % 2][1] * scale + pairs[i % 2][2] * (1 / scale);
  }
  out[0] += load(in);
  out[Step - 1] += load(in + 7 * in_step);
}

}  // namespace mtu::cpu
