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

}  // namespace mtu::cpu
