// Winograd's transforms along one line of a tile.
//
// Note [Tiles and rounding]
// A line of n points turns n inputs and r taps into n - r + 1 outputs, so a longer line needs fewer
// multiplications for each output. It also rounds worse, by about 2.4 times for two more points in
// one direction. The points are zero, infinity, and opposite pairs, which share their sums. The
// pairs come as reciprocals, which keeps their powers, and so the rounding, small.
#pragma once

#include "vec.h"

namespace mtu::cpu {
namespace {

// The factors of the transforms. Pair i is the points 2i + 1 and 2i + 2; the last point is
// infinity.
template <int Side>
struct Factors {
  static constexpr int kPairs = Side / 2 - 1;
  static_assert(Side == 8 || Side == 10 || Side == 12);

  float power[kPairs][Side] = {};   // of each pair's positive point
  float scaled[kPairs][Side] = {};  // the same, over Lagrange's denominator
  // The polynomial in x^2 with every pair as a root, but for pair i. The last leaves none out.
  float roots[kPairs + 1][kPairs + 1] = {};

  constexpr Factors() {
    constexpr double kAll[][5] = {
        {1, 2, 0.5}, {1.27, 1 / 1.27, 2.4, 1 / 2.4}, {1, 1.45, 1 / 1.45, 2.6, 1 / 2.6}};
    const double* points = kAll[kPairs - 3];
    for (int i = 0; i <= kPairs; ++i) {
      double terms[kPairs + 1] = {1}, denominator = 2;
      for (int j = 0; j < kPairs; ++j) {
        const double square = points[j] * points[j];
        if (i < kPairs) denominator *= j == i ? square : points[i] * points[i] - square;
        if (j == i) continue;
        for (int k = kPairs; k >= 0; --k) terms[k] = (k ? terms[k - 1] : 0) - square * terms[k];
      }
      for (int k = 0; k <= kPairs; ++k) roots[i][k] = static_cast<float>(terms[k]);
      double value = 1;
      for (int k = 0; k < Side && i < kPairs; value *= points[i], ++k) {
        power[i][k] = static_cast<float>(value);
        scaled[i][k] = static_cast<float>(value / denominator);
      }
    }
  }
};

template <int Side>
constexpr Factors<Side> kFactors{};

template <int Side>
MTU_INLINE void transform_input(const Vec (&pixels)[Side], Vec (&points)[Side]) {
  constexpr auto& f = kFactors<Side>;
  constexpr int kPairs = Side / 2 - 1;
  points[0] = pixels[Side - 2], points[Side - 1] = pixels[Side - 1];
  MTU_UNROLL for (int k = 0; k < kPairs; ++k) {
    points[0] += pixels[2 * k] * f.roots[kPairs][k];
    points[Side - 1] += pixels[2 * k + 1] * f.roots[kPairs][k];
  }
  MTU_UNROLL for (int i = 0; i < kPairs; ++i) {
    Vec even = pixels[Side - 2], odd = pixels[Side - 3];
    MTU_UNROLL for (int k = 0; k < kPairs - 1; ++k) {
      even += pixels[2 * k + 2] * f.roots[i][k];
      odd += pixels[2 * k + 1] * f.roots[i][k];
    }
    points[2 * i + 1] = even + odd * f.power[i][1];
    points[2 * i + 2] = even - odd * f.power[i][1];
  }
}

// A polynomial's value at each point: of a filter's taps, or of the gradient of some outputs.
template <bool IsFilter, int Side, int Count>
MTU_INLINE void evaluate(const Vec (&terms)[Count], Vec (&points)[Side]) {
  constexpr auto& f = kFactors<Side>;
  constexpr auto& factors = IsFilter ? f.scaled : f.power;
  constexpr int kPairs = Side / 2 - 1;
  points[0] = IsFilter ? terms[0] * (1 / f.roots[kPairs][0]) : terms[0];
  points[Side - 1] = terms[Count - 1];
  MTU_UNROLL for (int i = 0; i < kPairs; ++i) {
    Vec parts[] = {terms[0] * factors[i][0], terms[1] * factors[i][1]};
    MTU_UNROLL for (int k = 2; k < Count; ++k) parts[k % 2] += terms[k] * factors[i][k];
    points[2 * i + 1] = parts[0] + parts[1];
    points[2 * i + 2] = parts[0] - parts[1];
  }
}

// The transpose of `evaluate`: it gives some outputs, or the gradient of a filter's taps.
template <bool IsFilter, int Side, int Count>
MTU_INLINE void combine(const Vec (&points)[Side], Vec (&terms)[Count]) {
  constexpr auto& f = kFactors<Side>;
  constexpr auto& factors = IsFilter ? f.scaled : f.power;
  constexpr int kPairs = Side / 2 - 1;
  MTU_UNROLL for (int i = 0; i < kPairs; ++i) {
    const Vec parts[] = {points[2 * i + 1] + points[2 * i + 2],
                         points[2 * i + 1] - points[2 * i + 2]};
    MTU_UNROLL for (int k = 0; k < Count; ++k) {
      terms[k] = i ? terms[k] + parts[k % 2] * factors[i][k] : parts[k % 2] * factors[i][k];
    }
  }
  terms[0] += IsFilter ? points[0] * (1 / f.roots[kPairs][0]) : points[0];
  terms[Count - 1] += points[Side - 1];
}

// As many pixels as points are an input, and fewer are the gradient of an output.
template <int Side, int Count>
MTU_INLINE void to_points(const Vec (&pixels)[Count], Vec (&points)[Side]) {
  if constexpr (Count == Side) {
    transform_input(pixels, points);
  } else {
    evaluate<false>(pixels, points);
  }
}

// A tile of Rows x Columns points, for a filter of Size x Size.
template <int Size, int Rows, int Columns>
struct Tile {
  static constexpr int kSize = Size, kRows = Rows, kColumns = Columns, kPoints = Rows * Columns;
  static constexpr Grid kInput{Rows, Columns}, kOutput{Rows + 1 - Size, Columns + 1 - Size};
};

}  // namespace
}  // namespace mtu::cpu
