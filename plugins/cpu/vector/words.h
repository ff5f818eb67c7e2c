// Products of 16-bit integers, which some CPUs multiply twice as fast as floats.
//
// Note [Words]
// A word is two 16-bit integers in the place of one float. One instruction multiplies both halves
// by those of another word, and adds them to a 32-bit sum. A row of floats becomes a row of words
// and a unit, which is the value of the integer one. Each row has its own unit, chosen to give it a
// fixed length as a vector. No dot product exceeds the product of two lengths, so no sum overflows.
// This keeps about 14 bits of each factor. BF16 keeps 8, too few for Winograd's method.
#pragma once

#include "vec.h"

namespace mtu::cpu {
namespace {

// Their product is under 2^31, with room for what rounding adds to each.
constexpr float kRowLength = 32700, kColumnLength = 65000;
constexpr float kLeastSquares = 1e-30f;  // gives a row of zeros a unit too

enum class Operands { kFloats, kWords };

constexpr Operands operands_for(Rounding rounding) {
  return rounding == Rounding::kWords ? Operands::kWords : Operands::kFloats;
}

using Word = uint32_t;
using Words = Word __attribute__((vector_size(sizeof(Vec))));

// What the integer one is worth in each row of a product.
struct Units {
  const float* first = nullptr;
  Index stride = 0;
};

// The sums and the words travel in vectors of floats, whose bits they borrow. The instruction
// is in assembly, so that the other kernels still run on a CPU without VNNI.
MTU_INLINE void add_word_products(Vec& sums, Vec a, Vec b) {
#if defined(MTU_TARGET_AVX512)
  __asm__("vpdpwssd %2, %1, %0" : "+v"(sums) : "v"(a), "v"(b));
#elif defined(MTU_TARGET_AVX2) && defined(MTU_KNOWS_AVX_VNNI)
  __asm__("%{vex%} vpdpwssd %2, %1, %0" : "+x"(sums) : "x"(a), "x"(b));
#else
  const auto low = [](Vec words) { return IntVec(Words(words) << 16) >> 16; };
  // These sums are unsigned, since the leftovers past a product's last row may overflow.
  sums = Vec(Words(sums) + Words(low(a) * low(b)) + Words((IntVec(a) >> 16) * (IntVec(b) >> 16)));
#endif
}

// These round two floats into a word. Adding this leaves a float's integer in its lowest bits.
constexpr float kIntegerShift = 0x1.8p23f;

MTU_INLINE Vec as_words(Vec low, Vec high) {
  const Words first = Words(low + kIntegerShift), second = Words(high + kIntegerShift) << 16;
#if defined(MTU_TARGET_AVX512)
  return Vec(_mm512_mask_blend_epi16(0xaaaaaaaa, __m512i(first), __m512i(second)));
#elif defined(MTU_TARGET_AVX2)
  return Vec(_mm256_blend_epi16(__m256i(first), __m256i(second), 0xaa));
#else
  return Vec((first & 0xffff) | second);
#endif
}

inline Word word_of(float low, float high) {
  const float shifted[] = {low + kIntegerShift, high + kIntegerShift};
  Word bits[2];
  std::memcpy(bits, shifted, sizeof bits);
  return (bits[0] & 0xffff) | bits[1] << 16;
}

}  // namespace
}  // namespace mtu::cpu
