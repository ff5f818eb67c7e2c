// Which vector instructions this CPU has, and how code asks for them.
//
// Note [Choosing instructions at run time]
// No file is compiled with -mavx2, because the linker may then pick that file's copy of an inline
// function for code that must run anywhere. A plain loop's entry point carries MTU_AVX2 instead,
// and its MTU_INLINE helpers take on the instructions of whatever they are inlined into. For the
// kernels, see vector/target.h.
#pragma once

#include <cstdlib>
#include <cstring>

#define MTU_INLINE inline __attribute__((always_inline))
#define MTU_UNROLL _Pragma("GCC unroll 32")
#ifdef __x86_64__
#define MTU_AVX2 __attribute__((target("avx2,fma,f16c")))
#else
#define MTU_AVX2
#endif

namespace mtu::cpu {

constexpr int divide_up(int value, int divisor) { return (value + divisor - 1) / divisor; }
constexpr int round_up(int value, int multiple) { return divide_up(value, multiple) * multiple; }

// MTU_NO_AVX2 and MTU_NO_AVX512 let the narrower kernels be tested and timed on a wider CPU.
#ifdef __x86_64__
inline bool has_avx2() {
  static const bool found = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
                            !std::getenv("MTU_NO_AVX2");
  return found;
}

inline bool has_avx512() {
  static const bool found = has_avx2() && __builtin_cpu_supports("avx512vl") &&
                            __builtin_cpu_supports("avx512bw") &&
                            __builtin_cpu_supports("avx512dq") && !std::getenv("MTU_NO_AVX512");
  return found;
}
#else
inline bool has_avx2() { return false; }
#endif

}  // namespace mtu::cpu
