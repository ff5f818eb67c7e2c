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

#ifdef __x86_64__
#include <cpuid.h>
#endif

#define MTU_INLINE inline __attribute__((always_inline))
#define MTU_UNROLL _Pragma("GCC unroll 32")
#define MTU_NO_UNROLL _Pragma("GCC unroll 1")
#ifdef __x86_64__
#define MTU_AVX2 __attribute__((target("avx2,fma,f16c")))
#if __has_include(<avxvnniintrin.h>)  // from GCC 11 and Clang 12
#define MTU_KNOWS_AVX_VNNI
#endif
#else
#define MTU_AVX2
#endif

namespace mtu::cpu {

constexpr int divide_up(int value, int divisor) { return (value + divisor - 1) / divisor; }
constexpr int round_up(int value, int multiple) { return divide_up(value, multiple) * multiple; }

#ifdef __x86_64__
// Whether the CPU has these bits of CPUID's leaves 1 and 7, and the system saves these registers.
// __builtin_cpu_supports will not do, since Zig's runtime, which the wheels use, always answers no.
inline bool supports(unsigned leaf_1, unsigned leaf_7, unsigned registers) {
  unsigned a, b, c, d;
  leaf_1 |= bit_OSXSAVE;
  if (!__get_cpuid(1, &a, &b, &c, &d) || (c & leaf_1) != leaf_1) return false;
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || (b & leaf_7) != leaf_7) return false;
  __asm__ volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
  return (a & registers) == registers;
}

// MTU_NO_AVX2 and MTU_NO_AVX512 let the narrower kernels be tested and timed on a wider CPU.
inline bool has_avx2() {
  static const bool found =
      supports(bit_AVX | bit_FMA | bit_F16C, bit_AVX2, 0x06) && !std::getenv("MTU_NO_AVX2");
  return found;
}

inline bool has_avx512() {
  constexpr unsigned kParts = bit_AVX512F | bit_AVX512VL | bit_AVX512BW | bit_AVX512DQ;
  static const bool found =
      has_avx2() && supports(0, kParts, 0xe6) && !std::getenv("MTU_NO_AVX512");
  return found;
}

// Whether the chosen kernels can multiply 16-bit integers with VNNI, at twice the rate of floats.
inline bool has_fast_words() {
  static const bool found = [] {
    unsigned a, b, c, d;
    if (!has_avx2() || std::getenv("MTU_NO_INT16")) return false;
    __cpuid_count(7, has_avx512() ? 0 : 1, a, b, c, d);
#ifdef MTU_KNOWS_AVX_VNNI
    if (!has_avx512()) return (a & bit_AVXVNNI) != 0;
#endif
    return has_avx512() && (c & bit_AVX512VNNI);
  }();
  return found;
}
#else
inline bool has_avx2() { return false; }
inline bool has_fast_words() { return false; }
#endif

}  // namespace mtu::cpu
