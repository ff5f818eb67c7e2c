// Winograd's transforms along one line of a tile.
//
// Note [Tiles and rounding]
// A line of n points turns n inputs and r taps into n - r + 1 outputs, so a longer line needs fewer
// multiplications for each output. It also rounds worse, by about 2.4 times for two more points in
// one direction. The points are zero, infinity, and opposite pairs, which share their sums. The
// pairs come as reciprocals, which keeps their powers, and so the rounding, small.
//
// Note [Mirrored polynomials]
// An input reaches a pair of points through the polynomial whose roots are all the other pairs. The
// polynomial of the reciprocal pair has the same coefficients in reverse order. So both are made
// from the sums and the differences of mirrored pixels, which saves a third of the multiplications.
#pragma once

#include "vec.h"

namespace mtu::cpu {
namespace {

// The factors of the transforms. Pair i is the points 2i + 1 and 2i + 2; the last point is
// infinity. Pairs 0 and 1 are reciprocals, and so are 2 and 3. An odd pair out is 1 and -1.
template <int Side>
struct Factors {
  static constexpr int kPairs = Side / 2 - 1;
  static_assert(Side == 8 || Side == 10 || Side == 12);

  float power[kPairs][Side] = {};   // of each pair's positive point
  float scaled[kPairs][Side] = {};  // the same for a filter, which takes every other scale factor
  // Pair i's polynomial in x^2 is the sums' part plus `balance` times the differences' part. Each
  // part starts with a factor of one. See Note [Mirrored polynomials].
  float of_sums[kPairs][kPairs] = {}, of_differences[kPairs][kPairs] = {}, balance[kPairs] = {};
  float all_roots[kPairs + 1] = {};  // the polynomial with every pair as a root

  constexpr Factors() {
    constexpr double kAll[][5] = {
        {2, 0.5, 1}, {1.27, 1 / 1.27, 2.4, 1 / 2.4}, {1.45, 1 / 1.45, 2.6, 1 / 2.6, 1}};
    const double* points = kAll[kPairs - 3];
    for (int i = 0; i <= kPairs; ++i) {
      double terms[kPairs + 1] = {1}, denominator = 2;
      for (int j = 0; j < kPairs; ++j) {
        const double square = points[j] * points[j];
        if (i < kPairs) denominator *= j == i ? square : points[i] * points[i] - square;
        if (j == i) continue;
        for (int k = kPairs; k >= 0; --k) terms[k] = (k ? terms[k - 1] : 0) - square * terms[k];
      }
      if (i == kPairs) {
        for (int k = 0; k <= kPairs; ++k) all_roots[k] = static_cast<float>(terms[k]);
        break;
      }
      const double sum = 1 + terms[0], difference = 1 - terms[0];
      for (int k = 0; 2 * k < kPairs; ++k) {
        const double high = terms[kPairs - 1 - k], low = terms[k];
        of_sums[i][k] = static_cast<float>((high + low) / sum);
        if (points[i] != 1) of_differences[i][k] = static_cast<float>((high - low) / difference);
      }
      balance[i] = static_cast<float>(difference / sum);
      double value = 1;
      for (int k = 0; k < Side; value *= points[i], ++k) {
        power[i][k] = static_cast<float>(value);
        scaled[i][k] = static_cast<float>(value * sum / 2 / denominator);
      }
    }
  }
};

template <int Side>
constexpr Factors<Side> kFactors{};

// Applies each pair's polynomial to every second pixel from `First`.
template <int First, int Side, int Pairs>
MTU_INLINE void apply_roots(const Vec (&pixels)[Side], Vec (&results)[Pairs]) {
  constexpr auto& f = kFactors<Side>;
  Vec sums[(Pairs + 1) / 2], differences[Pairs / 2];
  MTU_UNROLL for (int k = 0; k < Pairs / 2; ++k) {
    const Vec high = pixels[First + 2 * (Pairs - 1 - k)], low = pixels[First + 2 * k];
    sums[k] = high + low, differences[k] = high - low;
  }
  if constexpr (Pairs % 2) sums[Pairs / 2] = pixels[First + Pairs - 1];
  MTU_UNROLL for (int i = 0; i < Pairs; i += 2) {
    Vec sum = sums[0], difference = differences[0];
    MTU_UNROLL for (int k = 1; k < (Pairs + 1) / 2; ++k) sum += sums[k] * f.of_sums[i][k];
    MTU_UNROLL for (int k = 1; k < Pairs / 2; ++k) difference +=
        differences[k] * f.of_differences[i][k];
    if (i + 1 < Pairs) {
      results[i] = sum + difference * f.balance[i];
      results[i + 1] = sum - difference * f.balance[i];
    } else {
      results[i] = sum;
    }
  }
}

// Applies the polynomial of all the pairs likewise.
template <int First, int Side>
MTU_INLINE Vec apply_all_roots(const Vec (&pixels)[Side]) {
  constexpr auto& f = kFactors<Side>;
  constexpr int kPairs = Side / 2 - 1;
  Vec result = {};
  MTU_UNROLL for (int k = 0; 2 * k <= kPairs; ++k) {
    const Vec high = pixels[First + 2 * (kPairs - k)], low = pixels[First + 2 * k];
    const Vec both = kPairs % 2 ? high - low : 2 * k < kPairs ? high + low : high;
    result = k ? result + both * f.all_roots[kPairs - k] : both;
  }
  return result;
}

template <int Side>
MTU_INLINE void transform_input(const Vec (&pixels)[Side], Vec (&points)[Side]) {
  constexpr auto& f = kFactors<Side>;
  constexpr int kPairs = Side / 2 - 1;
  points[0] = apply_all_roots<0>(pixels), points[Side - 1] = apply_all_roots<1>(pixels);
  Vec even[kPairs], odd[kPairs];
  apply_roots<1>(pixels, odd), apply_roots<2>(pixels, even);
  MTU_UNROLL for (int i = 0; i < kPairs; ++i) {
    points[2 * i + 1] = even[i] + odd[i] * f.power[i][1];
    points[2 * i + 2] = even[i] - odd[i] * f.power[i][1];
  }
}

// A polynomial's value at each point: of a filter's taps, or of the gradient of some outputs.
template <bool IsFilter, int Side, int Count>
MTU_INLINE void evaluate(const Vec (&terms)[Count], Vec (&points)[Side]) {
  constexpr auto& f = kFactors<Side>;
  constexpr auto& factors = IsFilter ? f.scaled : f.power;
  constexpr int kPairs = Side / 2 - 1;
  points[0] = IsFilter ? terms[0] * (1 / f.all_roots[0]) : terms[0];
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
  MTU_UNROLL for (int i = kPairs - 1; i >= 0; --i) {  // a first pair of 1 and -1 needs no product
    const Vec parts[] = {points[2 * i + 1] + points[2 * i + 2],
                         points[2 * i + 1] - points[2 * i + 2]};
    MTU_UNROLL for (int k = 0; k < Count; ++k) {
      terms[k] =
          i < kPairs - 1 ? terms[k] + parts[k % 2] * factors[i][k] : parts[k % 2] * factors[i][k];
    }
  }
  terms[0] += IsFilter ? points[0] * (1 / f.all_roots[0]) : points[0];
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
