// The multiply-add loop at the heart of every kernel.
#pragma once

#include "simd.h"
#include "tensor.h"

namespace mtu::cpu {

// A block of a matrix product that fits in twelve registers.
template <int Rows, int Vectors>
struct Block {
  Vec sums[Rows][Vectors] = {};

  MTU_INLINE void add_product(const float* a, Index a_row, Index a_step, const float* b,
                              Index b_step, int depth) {
#pragma GCC unroll 2
    for (int k = 0; k < depth; ++k, a += a_step, b += b_step) {
      Vec columns[Vectors];
      MTU_UNROLL for (int v = 0; v < Vectors; ++v) columns[v] = load(b + v * kLanes);
      MTU_UNROLL for (int r = 0; r < Rows; ++r) {
        const float factor = a[r * a_row];
        MTU_UNROLL for (int v = 0; v < Vectors; ++v) sums[r][v] += columns[v] * factor;
      }
    }
  }

  template <bool Add = false>
  MTU_INLINE void write(float* c, Index c_row) const {
    MTU_UNROLL for (int r = 0; r < Rows; ++r) {
      MTU_UNROLL for (int v = 0; v < Vectors; ++v) {
        float* to = c + r * c_row + v * kLanes;
        store(to, Add ? load(to) + sums[r][v] : sums[r][v]);
      }
    }
  }
};

// How many of the remaining vectors the next block takes. One alone would be bound by its loads.
constexpr int panel_vectors(int remaining) {
  return remaining == 1 ? 1 : remaining == 2 || remaining == 4 ? 2 : 3;
}

}  // namespace mtu::cpu
