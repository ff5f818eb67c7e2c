// Weights laid out in the order that the multiply-add loop reads them.
//
// Note [Leftover columns]
// 26 outputs would waste most of a fourth vector. So up to four leftover columns are taken in
// pairs, with four steps of the depth side by side in one vector, and summed across at the end.
#pragma once

#include <functional>

#include "simd.h"
#include "tensor.h"

namespace mtu::cpu {

constexpr int kRowMultiple = 12;

struct Packing {
  // Each row of the left factor is `runs` separate runs of `depth` floats, and depth is 4 or more.
  int runs, depth, columns;

  int pairs() const { return columns % kLanes <= 4 ? divide_up(columns % kLanes, 2) : 0; }
  int vectors() const { return pairs() ? columns / kLanes : divide_up(columns, kLanes); }
  Index size() const {
    return Index{runs} * (depth * vectors() + divide_up(depth, 4) * pairs()) * kLanes;
  }

  // Reads weight (run, k, column) at from[run * run_stride + k * k_stride + column *
  // column_stride].
  void pack(const float* from, Index run_stride, Index k_stride, Index column_stride,
            float* packed) const;

  // May read and write rows up to a multiple of kRowMultiple, and columns up to one of kLanes.
  void multiply(const float* left, Index row_stride, Index run_stride, int rows,
                const float* packed, float* result, Index result_stride) const;
};

}  // namespace mtu::cpu
