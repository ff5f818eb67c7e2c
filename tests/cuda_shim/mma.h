// Warp matrix products on the host, with CUDA's rules for alignment. Lane 0 does its warp's work.
#pragma once

#include <cassert>
#include <cstdint>
#include <type_traits>

#include "cuda_fp16.h"

namespace nvcuda::wmma {

struct matrix_a;
struct matrix_b;
struct accumulator;
struct row_major;
struct col_major;
enum layout_t { mem_row_major };

template <typename Use, int M, int N, int K, typename T, typename Layout = void>
struct fragment {
  static_assert(M == 16 && N == 16 && K == 16);
  float values[16][16];
};
using Sums = fragment<accumulator, 16, 16, 16, float>;

inline bool leads_warp() { return threadIdx.x % 32 == 0; }

template <typename T>
void check_access(const T* data, unsigned stride) {
  assert(reinterpret_cast<uintptr_t>(data) % 32 == 0 && stride * sizeof(T) % 16 == 0);
}

inline void fill_fragment(Sums& sums, float value) {
  for (int i = 0; i < 256 && leads_warp(); ++i) sums.values[i / 16][i % 16] = value;
}

template <typename Use, typename Layout>
void load_matrix_sync(fragment<Use, 16, 16, 16, __half, Layout>& to, const __half* from,
                      unsigned stride) {
  check_access(from, stride);
  for (int i = 0; i < 256 && leads_warp(); ++i) {
    const int line = i / 16, place = i % 16;
    (std::is_same_v<Layout, row_major> ? to.values[line][place] : to.values[place][line]) =
        static_cast<float>(from[line * stride + place]);
  }
}

template <typename A, typename B>
__attribute__((no_sanitize("address", "undefined"))) void mma_sync(Sums& result, const A& a,
                                                                   const B& b, const Sums& added) {
  if (!leads_warp()) return;
  Sums sums = added;
  for (int row = 0; row < 16; ++row) {
    for (int k = 0; k < 16; ++k) {
      for (int column = 0; column < 16; ++column) {
        sums.values[row][column] += a.values[row][k] * b.values[k][column];
      }
    }
  }
  result = sums;
}

inline void store_matrix_sync(float* to, const Sums& sums, unsigned stride, layout_t) {
  check_access(to, stride);
  for (int i = 0; i < 256 && leads_warp(); ++i) {
    to[i / 16 * stride + i % 16] = sums.values[i / 16][i % 16];
  }
}

}  // namespace nvcuda::wmma
