#include "kernels.h"

#include "simd.h"

namespace mtu::cpu {

// See vector/target.h.
extern const Kernels baseline_kernels, avx2_kernels, avx512_kernels;

const Kernels& kernels() {
#ifdef __x86_64__
  if (has_avx512()) return avx512_kernels;
  if (has_avx2()) return avx2_kernels;
#endif
  return baseline_kernels;
}

Rounding rounding_for(bool half, int channels) {
  // With fewer, some cells' features are nearly all zero, and rounding would choose their matches.
  constexpr int kLeastForWords = 24;
  if (!half) return Rounding::kFine;
  return channels >= kLeastForWords && has_fast_words() ? Rounding::kWords : Rounding::kCoarse;
}

}  // namespace mtu::cpu
