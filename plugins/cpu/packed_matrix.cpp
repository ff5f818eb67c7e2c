#include "packed_matrix.h"

#include <immintrin.h>

#include <algorithm>

#include "gemm.h"

namespace mtu::cpu {
namespace {

struct Product {
  const float* left;
  Index row_stride, run_stride, result_stride;
  int rows, runs, depth;
};

template <int Rows, int Vectors>
MTU_AVX2 __attribute__((noinline)) void multiply_panel(const Product& p, const float* panel,
                                                       float* result) {
  constexpr int kWidth = Vectors * kLanes;
  for (int row = 0; row < p.rows; row += Rows) {
    Block<Rows, Vectors> block;
    for (int run = 0; run < p.runs; ++run) {
      block.add_product(p.left + row * p.row_stride + run * p.run_stride, p.row_stride, 1,
                        panel + run * p.depth * kWidth, kWidth, p.depth);
    }
    block.write(result + row * p.result_stride, p.result_stride);
  }
}

// See Note [Leftover columns].
template <int Pairs>
MTU_AVX2 __attribute__((noinline)) void multiply_pairs(const Product& p, const float* panel,
                                                       float* result) {
  constexpr int kRows = 6;
  for (int row = 0; row < p.rows; row += kRows) {
    __m256 sums[kRows][Pairs] = {};
    const float* weights = panel;
    for (int run = 0; run < p.runs; ++run) {
      const float* left = p.left + row * p.row_stride + run * p.run_stride;
      for (int k = 0; k < p.depth; k += 4, weights += Pairs * kLanes) {
        const float* from = left + std::min(k, p.depth - 4);
        MTU_UNROLL for (int r = 0; r < kRows; ++r) {
          const __m256 four =
              _mm256_broadcast_ps(reinterpret_cast<const __m128*>(from + r * p.row_stride));
          MTU_UNROLL for (int i = 0; i < Pairs; ++i) {
            sums[r][i] = _mm256_fmadd_ps(four, _mm256_loadu_ps(weights + i * kLanes), sums[r][i]);
          }
        }
      }
    }
    MTU_UNROLL for (int r = 0; r < kRows; ++r) {
      const __m256 a = sums[r][0], b = sums[r][Pairs - 1];
      const __m256 halves = _mm256_unpacklo_ps(a, b) + _mm256_unpackhi_ps(a, b);
      const __m256 whole = halves + _mm256_permute_ps(halves, 0x4e);
      const __m128 ordered =
          _mm_unpacklo_ps(_mm256_castps256_ps128(whole), _mm256_extractf128_ps(whole, 1));
      _mm256_storeu_ps(result + (row + r) * p.result_stride, _mm256_zextps128_ps256(ordered));
    }
  }
}

}  // namespace

void Packing::pack(const float* from, Index run_stride, Index k_stride, Index column_stride,
                   float* packed) const {
  const auto weight = [&](int run, int k, int column) {
    return column < columns ? from[run * run_stride + k * k_stride + column * column_stride] : 0.f;
  };
  for (int done = 0, taken; done < vectors(); done += taken) {
    taken = panel_vectors(vectors() - done);
    for (int run = 0; run < runs; ++run) {
      for (int k = 0; k < depth; ++k) {
        for (int i = 0; i < taken * kLanes; ++i) *packed++ = weight(run, k, done * kLanes + i);
      }
    }
  }
  for (int run = 0; run < runs; ++run) {
    for (int next = 0; next < depth; next += 4) {
      const int start = std::min(next, depth - 4);  // the overlap has been counted already
      for (int i = 0; i < 2 * pairs(); ++i) {
        for (int k = start; k < start + 4; ++k) {
          *packed++ = k < next ? 0.f : weight(run, k, vectors() * kLanes + i);
        }
      }
    }
  }
}

void Packing::multiply(const float* left, Index row_stride, Index run_stride, int rows,
                       const float* packed, float* result, Index result_stride) const {
  const Product product{left, row_stride, run_stride, result_stride, rows, runs, depth};
  for (int remaining = vectors(), taken; remaining; remaining -= taken) {
    taken = panel_vectors(remaining);
    if (taken == 3) multiply_panel<4, 3>(product, packed, result);
    if (taken == 2) multiply_panel<6, 2>(product, packed, result);
    if (taken == 1) multiply_panel<6, 1>(product, packed, result);
    packed += runs * depth * taken * kLanes;
    result += taken * kLanes;
  }
  if (pairs() == 1) multiply_pairs<1>(product, packed, result);
  if (pairs() == 2) multiply_pairs<2>(product, packed, result);
}

}  // namespace mtu::cpu
