// Eight floats at a time, on any CPU.
//
// Note [Choosing instructions at run time]
// No file is compiled with -mavx2, because the linker may then pick that file's copy of an inline
// function for code that must run anywhere. A kernel's entry point carries MTU_AVX2 instead, and
// its MTU_INLINE helpers take on the instructions of whatever they are inlined into.
#pragma once

#include <cstdlib>
#include <cstring>

#define MTU_INLINE inline __attribute__((always_inline))
#define MTU_UNROLL _Pragma("GCC unroll 16")
#ifdef __x86_64__
#define MTU_AVX2 __attribute__((target("avx2,fma,f16c")))
#else
#define MTU_AVX2
#endif

namespace mtu::cpu {

constexpr int kLanes = 8;
using Vec = float __attribute__((vector_size(32)));
using IntVec = int __attribute__((vector_size(32)));
using UnalignedVec = float __attribute__((vector_size(32), aligned(4), may_alias));

MTU_INLINE Vec load(const float* from) { return *reinterpret_cast<const UnalignedVec*>(from); }
MTU_INLINE void store(float* to, Vec value) { *reinterpret_cast<UnalignedVec*>(to) = value; }
MTU_INLINE Vec at_least(Vec value, Vec floor) {
  return floor > value ? floor : value;
}  // keeps NaN

constexpr int divide_up(int value, int divisor) { return (value + divisor - 1) / divisor; }
constexpr int round_up(int value, int multiple) { return divide_up(value, multiple) * multiple; }

// Where the vector for `channel` starts. The last one overlaps its neighbour, so that 26 channels
// need no padding in memory.
constexpr int vector_start(int channel, int channels) {
  return channel + kLanes <= channels ? channel : channels - kLanes;
}

// MTU_NO_AVX2 lets the portable path be tested on any machine.
inline bool has_avx2() {
#ifdef __x86_64__
  static const bool found = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
                            !std::getenv("MTU_NO_AVX2");
  return found;
#else
  return false;
#endif
}

}  // namespace mtu::cpu
