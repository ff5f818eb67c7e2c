#include "half.h"

#include <cmath>

#include "simd.h"

#ifdef __x86_64__
#include <immintrin.h>
#endif

namespace mtu::cpu {
namespace {

float widen_one(uint16_t bits) {
  // Moved into place, the bits read as the value over 2^112, subnormal ones included.
  const uint32_t moved = uint32_t{bits & 0x7fffu} << 13;
  float magnitude;
  std::memcpy(&magnitude, &moved, sizeof moved);
  magnitude = (bits & 0x7c00) == 0x7c00 ? (bits & 0x3ff ? NAN : INFINITY) : magnitude * 0x1p112f;
  return bits & 0x8000 ? -magnitude : magnitude;
}

#ifdef __x86_64__
MTU_AVX2 int widen_vectors(const uint16_t* from, int count, float* to) {
  int done = 0;
  for (; done + kLanes <= count; done += kLanes) {
    const __m128i bits = _mm_loadu_si128(reinterpret_cast<const __m128i*>(from + done));
    _mm256_storeu_ps(to + done, _mm256_cvtph_ps(bits));
  }
  return done;
}
#endif

}  // namespace

void widen(const uint16_t* from, int count, float* to) {
  int done = 0;
#ifdef __x86_64__
  if (has_avx2()) done = widen_vectors(from, count, to);
#endif
  for (; done < count; ++done) to[done] = widen_one(from[done]);
}

}  // namespace mtu::cpu
