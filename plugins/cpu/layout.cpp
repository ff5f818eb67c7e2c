#include "layout.h"

#include <immintrin.h>

#include <algorithm>
#include <cstdint>

#include "simd.h"

namespace mtu::cpu {
namespace {

MTU_AVX2 MTU_INLINE void transpose(__m256 (&v)[kLanes]) {
  __m256 pairs[kLanes], fours[kLanes];
  MTU_UNROLL for (int i = 0; i < kLanes; i += 2) {
    pairs[i] = _mm256_unpacklo_ps(v[i], v[i + 1]);
    pairs[i + 1] = _mm256_unpackhi_ps(v[i], v[i + 1]);
  }
  MTU_UNROLL for (int i = 0; i < kLanes; i += 2) {
    const int from = i / 4 * 4 + i % 4 / 2;
    fours[i] = _mm256_shuffle_ps(pairs[from], pairs[from + 2], 0x44);
    fours[i + 1] = _mm256_shuffle_ps(pairs[from], pairs[from + 2], 0xee);
  }
  MTU_UNROLL for (int i = 0; i < 4; ++i) {
    v[i] = _mm256_permute2f128_ps(fours[i], fours[i + 4], 0x20);
    v[i + 4] = _mm256_permute2f128_ps(fours[i], fours[i + 4], 0x31);
  }
}

MTU_AVX2 MTU_INLINE __m256 read(const float* from) { return _mm256_loadu_ps(from); }
MTU_AVX2 MTU_INLINE __m256 read(const uint16_t* from) {
  return _mm256_cvtph_ps(_mm_loadu_si128(reinterpret_cast<const __m128i*>(from)));
}
MTU_AVX2 MTU_INLINE void write(float* to, __m256 value) { _mm256_storeu_ps(to, value); }
MTU_AVX2 MTU_INLINE void write(uint16_t* to, __m256 value) {
  _mm_storeu_si128(reinterpret_cast<__m128i*>(to),
                   _mm256_cvtps_ph(value, _MM_FROUND_TO_NEAREST_INT));
}

template <typename Element>
MTU_AVX2 MTU_INLINE void interleave_square(const void* const* planes, int rows, Index offset,
                                           int pixels, float* to, Index pixel_stride) {
  __m256 square[kLanes] = {};
  MTU_UNROLL for (int i = 0; i < kLanes; ++i) {
    if (i >= rows) continue;
    const Element* from = static_cast<const Element*>(planes[i]) + offset;
    if (pixels == kLanes) {
      square[i] = read(from);
    } else {
      Element part[kLanes] = {};
      std::copy_n(from, pixels, part);
      square[i] = read(part);
    }
  }
  transpose(square);
  MTU_UNROLL for (int i = 0; i < kLanes; ++i) {
    if (i < pixels) write(to + i * pixel_stride, square[i]);
  }
}

template <typename Element>
MTU_AVX2 void interleave_as(const void* const* planes, int channels, Index offset, int count,
                            float* to, Index stride) {
  const int rows = std::min(channels, kLanes);
  for (int next = 0; next < channels; next += kLanes) {
    const int c = std::max(vector_start(next, channels), 0);
    int x = 0;
    for (; x + kLanes <= count; x += kLanes) {
      interleave_square<Element>(planes + c, rows, offset + x, kLanes, to + x * stride + c, stride);
    }
    if (x < count) {
      interleave_square<Element>(planes + c, rows, offset + x, count - x, to + x * stride + c,
                                 stride);
    }
  }
}

template <typename Element>
MTU_AVX2 MTU_INLINE void deinterleave_square(const float* from, Index pixel_stride, int pixels,
                                             Element* to, Index plane_stride, int rows) {
  __m256 square[kLanes] = {};
  MTU_UNROLL for (int i = 0; i < kLanes; ++i) {
    if (i < pixels) square[i] = read(from + i * pixel_stride);
  }
  transpose(square);
  MTU_UNROLL for (int i = 0; i < kLanes; ++i) {
    if (i >= rows) continue;
    if (pixels == kLanes) {
      write(to + i * plane_stride, square[i]);
    } else {
      Element part[kLanes];
      write(part, square[i]);
      std::copy_n(part, pixels, to + i * plane_stride);
    }
  }
}

template <typename Element>
MTU_AVX2 void deinterleave_as(const float* from, Index stride, int count, Element* to, int channels,
                              Index plane) {
  const int rows = std::min(channels, kLanes);
  for (int next = 0; next < channels; next += kLanes) {
    const int c = std::max(vector_start(next, channels), 0);
    int x = 0;
    for (; x + kLanes <= count; x += kLanes) {
      deinterleave_square(from + x * stride + c, stride, kLanes, to + c * plane + x, plane, rows);
    }
    if (x < count) {
      deinterleave_square(from + x * stride + c, stride, count - x, to + c * plane + x, plane,
                          rows);
    }
  }
}

}  // namespace

void interleave(const void* const* planes, int channels, bool half, Index offset, int count,
                float* to, Index pixel_stride) {
  (half ? interleave_as<uint16_t> : interleave_as<float>)(planes, channels, offset, count, to,
                                                          pixel_stride);
}

void deinterleave(const float* from, Index pixel_stride, int count, const Planes& to,
                  Index plane_stride, Index offset) {
  if (to.half) {
    deinterleave_as(from, pixel_stride, count, static_cast<uint16_t*>(to.data) + offset,
                    to.channels, plane_stride);
  } else {
    deinterleave_as(from, pixel_stride, count, static_cast<float*>(to.data) + offset, to.channels,
                    plane_stride);
  }
}

}  // namespace mtu::cpu
