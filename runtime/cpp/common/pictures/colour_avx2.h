// The rows of 4:2:0 and 4:2:2 pictures, which nearly all video is, 16 pixels at a time.
//
// A compiler spends most of such a row on interleaving red, green and blue. Here the even and the
// odd pixels each get a vector, so both line up with the chroma samples, and interleaving takes two
// blends and one shuffle for a channel. Each function returns how many pixels it did, and leaves
// the rest of the row to colour.cpp. The arithmetic is that of shared/picture.h.
#pragma once

#include <cstdint>

#include "cpu/simd.h"
#include "shared/picture.h"

#ifdef __x86_64__
#include <immintrin.h>

namespace mtu::avx2 {

#define MTU_AVX2_INLINE MTU_AVX2 MTU_INLINE

template <typename Sample, int Step>
constexpr bool kTakes = sizeof(Sample) <= 2 && Step == 2;

// Eight RGB pixels of 16 bits fill three 128-bit lanes. Counting from `Shift`, every third word is
// taken from each of a, b and c. That makes one channel of three lanes, or a lane of the channels.
template <int Shift>
MTU_AVX2_INLINE __m256i weave(__m256i a, __m256i b, __m256i c) {
  constexpr int kEveryThird[] = {0x49, 0x92, 0x24};
  constexpr int kFromB = kEveryThird[(Shift + 1) % 3], kFromC = kEveryThird[(Shift + 2) % 3];
  return _mm256_blend_epi16(_mm256_blend_epi16(a, b, kFromB), c, kFromC);
}

// Controls for _mm256_shuffle_epi8. In a woven channel c, pixel i is word (3i + c) % 8.
struct Shuffles {
  int8_t to_woven[3][16];       // From the four even pixels followed by the four odd ones.
  int8_t from_woven[3][2][16];  // To the even or the odd pixels, widened to 32 bits.

  constexpr Shuffles() : to_woven(), from_woven() {
    for (int c = 0; c < 3; ++c) {
      for (int i = 0; i < 8; ++i) {
        for (int byte = 0; byte < 2; ++byte) {
          const int woven = (3 * i + c) % 8 * 2 + byte;
          to_woven[c][woven] = static_cast<int8_t>((i % 2 * 4 + i / 2) * 2 + byte);
          from_woven[c][i % 2][i / 2 * 4 + byte] = static_cast<int8_t>(woven);
          from_woven[c][i % 2][i / 2 * 4 + byte + 2] = -1;  // This gives a zero.
        }
      }
    }
  }
};
inline constexpr Shuffles kShuffles;

MTU_AVX2_INLINE __m128i load_lane(const void* from) {
  return _mm_loadu_si128(static_cast<const __m128i*>(from));
}

MTU_AVX2_INLINE void store_lane(void* to, __m128i lane) {
  _mm_storeu_si128(static_cast<__m128i*>(to), lane);
}

MTU_AVX2_INLINE __m256i shuffle(__m256i words, const int8_t* control) {
  return _mm256_shuffle_epi8(words, _mm256_broadcastsi128_si256(load_lane(control)));
}

MTU_AVX2_INLINE __m256 splat(float value) { return _mm256_set1_ps(value); }

// Sixteen luma samples, as words.
template <typename Sample>
MTU_AVX2_INLINE __m256i load_luma(const Sample* luma) {
  return sizeof(Sample) == 1 ? _mm256_cvtepu8_epi16(load_lane(luma))
                             : _mm256_loadu_si256(reinterpret_cast<const __m256i*>(luma));
}

// The even words, and the odd ones.
MTU_AVX2_INLINE void split(__m256i words, __m256 halves[2]) {
  halves[0] = _mm256_cvtepi32_ps(_mm256_and_si256(words, _mm256_set1_epi32(0xffff)));
  halves[1] = _mm256_cvtepi32_ps(_mm256_srli_epi32(words, 16));
}

// Rounds down, and clamps to 16 bits. Each lane gets its four even pixels, and then its odd ones.
MTU_AVX2_INLINE __m256i pack(const __m256 halves[2]) {
  return _mm256_packus_epi32(_mm256_cvttps_epi32(halves[0]), _mm256_cvttps_epi32(halves[1]));
}

// Sixteen RGB pixels, as three woven channels.
MTU_AVX2_INLINE void load_rgb(const uint16_t* rgb, __m256i channels[3]) {
  __m256i lanes[3];
  MTU_UNROLL for (int j = 0; j < 3; ++j) {
    lanes[j] = _mm256_set_m128i(load_lane(rgb + 24 + 8 * j), load_lane(rgb + 8 * j));
  }
  channels[0] = weave<0>(lanes[0], lanes[1], lanes[2]);
  channels[1] = weave<1>(lanes[0], lanes[1], lanes[2]);
  channels[2] = weave<2>(lanes[0], lanes[1], lanes[2]);
}

MTU_AVX2_INLINE void store_rgb(const __m256i channels[3], uint16_t* rgb) {
  const __m256i a = weave<0>(channels[0], channels[1], channels[2]);
  const __m256i b = weave<1>(channels[0], channels[1], channels[2]);
  const __m256i c = weave<2>(channels[0], channels[1], channels[2]);
  auto* out = reinterpret_cast<__m256i*>(rgb);
  _mm256_storeu_si256(out, _mm256_permute2x128_si256(a, b, 0x20));
  _mm256_storeu_si256(out + 1, _mm256_permute2x128_si256(c, a, 0x30));
  _mm256_storeu_si256(out + 2, _mm256_permute2x128_si256(b, c, 0x31));
}

// `u` and `v` are at chroma's width, and have one more sample at either end.
template <typename Sample>
MTU_AVX2 int row_to_rgb(const Picture p, const Sample* luma, const float* u, const float* v,
                        uint16_t* rgb) {
  const __m256 to_left = splat(p.site_x / 2), to_right = splat((1 - p.site_x) / 2);
  int x = 0;
  for (; x + 16 <= p.width; x += 16) {
    __m256 y[2], chroma[2][2];
    split(load_luma(luma + x), y);
    MTU_UNROLL for (int plane = 0; plane < 2; ++plane) {
      const float* line = (plane ? v : u) + x / 2;
      const __m256 own = _mm256_loadu_ps(line);
      chroma[plane][0] = own + to_left * (_mm256_loadu_ps(line - 1) - own);
      chroma[plane][1] = own + to_right * (_mm256_loadu_ps(line + 1) - own);
    }
    __m256i channels[3];
    MTU_UNROLL for (int c = 0; c < 3; ++c) {
      const float* m = p.to_rgb[c];
      __m256 halves[2];
      MTU_UNROLL for (int odd = 0; odd < 2; ++odd) {
        halves[odd] = splat(m[0]) * y[odd] + splat(m[3] + 0.5f) + splat(m[1]) * chroma[0][odd] +
                      splat(m[2]) * chroma[1][odd];
      }
      channels[c] = shuffle(pack(halves), kShuffles.to_woven[c]);
    }
    store_rgb(channels, rgb + 3 * x);
  }
  return x;
}

// Adds the change to luma. The change of each pair of pixels is added to one sum for each channel.
// The three rows of sums start `room` apart.
template <typename Sample>
MTU_AVX2 int add_row(const Picture p, const uint16_t* before, const uint16_t* after, Sample* luma,
                     float* sums, int room) {
  const __m256i top = _mm256_set1_epi16(static_cast<short>(p.top));
  const __m256i low_mask = _mm256_set1_epi16(static_cast<short>((1 << p.low_bits) - 1));
  const __m128i low_bits = _mm_cvtsi32_si128(p.low_bits);
  int x = 0;
  for (; x + 16 <= p.width; x += 16) {
    __m256i old[3], restored[3];
    load_rgb(before + 3 * x, old), load_rgb(after + 3 * x, restored);
    const __m256i given = load_luma(luma + x);
    __m256 y[2], mix[2];
    split(sizeof(Sample) == 1 ? given : _mm256_srl_epi16(given, low_bits), y);
    MTU_UNROLL for (int c = 0; c < 3; ++c) {
      __m256 change[2];
      MTU_UNROLL for (int odd = 0; odd < 2; ++odd) {
        const int8_t* control = kShuffles.from_woven[c][odd];
        change[odd] = _mm256_cvtepi32_ps(
            _mm256_sub_epi32(shuffle(restored[c], control), shuffle(old[c], control)));
        const __m256 part = splat(p.from_rgb[0][c]) * change[odd];
        mix[odd] = c ? mix[odd] + part : part;
      }
      float* sum = sums + c * room + x / 2;
      _mm256_storeu_ps(sum, _mm256_loadu_ps(sum) + change[0] + change[1]);
    }
    y[0] = y[0] + mix[0] + splat(0.5f), y[1] = y[1] + mix[1] + splat(0.5f);
    const __m256i halves = _mm256_min_epu16(pack(y), top);
    const __m256i words = _mm256_unpacklo_epi16(halves, _mm256_srli_si256(halves, 8));
    if (sizeof(Sample) == 1) {
      const __m128i low = _mm256_castsi256_si128(words), high = _mm256_extracti128_si256(words, 1);
      store_lane(luma + x, _mm_packus_epi16(low, high));
    } else {
      _mm256_storeu_si256(reinterpret_cast<__m256i*>(luma + x),
                          _mm256_sll_epi16(words, low_bits) | (given & low_mask));
    }
  }
  return x;
}

}  // namespace mtu::avx2
#endif
