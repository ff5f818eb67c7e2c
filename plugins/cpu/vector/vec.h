// A vector of floats. No other kernel source knows which instructions it is compiled for.
#pragma once

namespace mtu::cpu {
namespace {

#if defined(MTU_TARGET_AVX512)
constexpr char kName[] = "AVX-512";
constexpr int kLanes = 16, kRegisters = 32;
#elif defined(MTU_TARGET_AVX2)
constexpr char kName[] = "AVX2";
constexpr int kLanes = 8, kRegisters = 16;
#elif defined(MTU_TARGET_16_LANES)  // for testing AVX-512's shapes on any CPU
constexpr char kName[] = "16 lanes";
constexpr int kLanes = 16, kRegisters = 32;
#elif defined(__aarch64__)
#define MTU_TARGET_NEON
constexpr char kName[] = "NEON";
constexpr int kLanes = 4, kRegisters = 32;
#else
constexpr char kName[] = "portable";
constexpr int kLanes = 4, kRegisters = 16;
#endif

using Vec = float __attribute__((vector_size(4 * kLanes)));
using IntVec = int32_t __attribute__((vector_size(4 * kLanes)));
// Clang would ignore the alignment in a `using`.
typedef float UnalignedVec __attribute__((vector_size(4 * kLanes), aligned(4), may_alias));
using Lanes = std::make_integer_sequence<int, kLanes>;

constexpr int kLineBytes = 64, kLineFloats = kLineBytes / sizeof(float);
constexpr float kInfinity = std::numeric_limits<float>::infinity();

// An odd number of cache lines, so that rows this far apart fall in different cache sets.
constexpr Index odd_lines(int floats) { return (divide_up(floats, kLineFloats) | 1) * kLineFloats; }

MTU_INLINE Vec splat(float value) { return value - Vec{}; }
MTU_INLINE Vec load(const float* from) { return *reinterpret_cast<const UnalignedVec*>(from); }
MTU_INLINE void store(float* to, Vec value) { *reinterpret_cast<UnalignedVec*>(to) = value; }

// A NaN in `value` is kept.
MTU_INLINE Vec at_least(Vec value, Vec floor) {
#if defined(MTU_TARGET_AVX512)
  return _mm512_maskz_max_ps(0xffff, floor, value);
#elif defined(MTU_TARGET_AVX2)
  return _mm256_max_ps(floor, value);
#else
  return floor > value ? floor : value;
#endif
}

// These convert to and from FP16. GCC 12 warns of its own headers unless AVX-512's conversions are
// given a mask.
#if defined(MTU_TARGET_AVX512)
MTU_INLINE Vec load(const Half* from) {
  return _mm512_maskz_cvtph_ps(0xffff, _mm256_loadu_si256(reinterpret_cast<const __m256i*>(from)));
}
MTU_INLINE __m256i narrowed(Vec value) {
  return _mm512_maskz_cvtps_ph(0xffff, value, _MM_FROUND_TO_NEAREST_INT);
}
MTU_INLINE void store(Half* to, Vec value) {
  _mm256_storeu_si256(reinterpret_cast<__m256i*>(to), narrowed(value));
}
#elif defined(MTU_TARGET_AVX2)
MTU_INLINE Vec load(const Half* from) {
  return _mm256_cvtph_ps(_mm_loadu_si128(reinterpret_cast<const __m128i*>(from)));
}
MTU_INLINE void store(Half* to, Vec value) {
  _mm_storeu_si128(reinterpret_cast<__m128i*>(to),
                   _mm256_cvtps_ph(value, _MM_FROUND_TO_NEAREST_INT));
}
#elif defined(MTU_TARGET_NEON)
MTU_INLINE Vec load(const Half* from) { return vcvt_f32_f16(vreinterpret_f16_u16(vld1_u16(from))); }
MTU_INLINE void store(Half* to, Vec value) {
  vst1_u16(to, vreinterpret_u16_f16(vcvt_f16_f32(value)));
}
#else
typedef Half HalfVec __attribute__((vector_size(2 * kLanes), aligned(2), may_alias));

inline Vec load(const Half* from) {
  const IntVec bits = __builtin_convertvector(*reinterpret_cast<const HalfVec*>(from), IntVec);
  const IntVec size = bits & 0x7fff;
  const IntVec normal = (size << 13) + (size >= 0x7c00 ? IntVec{} + (224 << 23) : 112 << 23);
  const Vec value = size < 0x400 ? __builtin_convertvector(size, Vec) * 0x1p-24f : Vec(normal);
  return bits > 0x7fff ? -value : value;
}

inline void store(Half* to, Vec value) {
  const IntVec size = IntVec(value) & 0x7fffffff;
  // Adding a half pushes out the bits that a subnormal result lacks, and rounds them.
  const IntVec tiny = IntVec(Vec(size) + 0.5f) - (126 << 23);
  const IntVec normal = (size - (112 << 23) + 0xfff + (size >> 13 & 1)) >> 13;
  const IntVec huge = size > 0x7f800000 ? IntVec{} + 0x7e00 : 0x7c00;
  const IntVec bits = size >= 143 << 23 ? huge : size < 113 << 23 ? tiny : normal;
  *reinterpret_cast<HalfVec*>(to) =
      __builtin_convertvector(bits | (IntVec(value) >> 16 & 0x8000), HalfVec);
}
#endif

// One vector's worth of a pixel's channels, so that 26 channels need no padding in memory. The last
// part overlaps its neighbour, unless vectors are wider than the fewest channels. Then it is short.
struct Part {
  static constexpr bool kMayBeShort = kLanes > kLeastChannels;
  int start, count;

  MTU_INLINE Part(int next, int channels)
      : start(kMayBeShort ? next : std::min(next, channels - kLanes)),
        count(kMayBeShort ? std::min(channels - next, kLanes) : kLanes) {}

#ifdef MTU_TARGET_AVX512
  MTU_INLINE __mmask16 mask() const { return static_cast<__mmask16>((1u << count) - 1); }
  MTU_INLINE Vec of(const float* pixel) const {
    return _mm512_maskz_loadu_ps(mask(), pixel + start);
  }
  MTU_INLINE Vec of(const Half* pixel) const {
    return _mm512_maskz_cvtph_ps(0xffff, _mm256_maskz_loadu_epi16(mask(), pixel + start));
  }
  MTU_INLINE void set(float* pixel, Vec value) const {
    _mm512_mask_storeu_ps(pixel + start, mask(), value);
  }
  MTU_INLINE void set(Half* pixel, Vec value) const {
    _mm256_mask_storeu_epi16(pixel + start, mask(), narrowed(value));
  }
#else
  template <typename Element>
  MTU_INLINE Vec of(const Element* pixel) const {
    return kMayBeShort ? load_first(pixel + start, count) : load(pixel + start);
  }
  template <typename Element>
  MTU_INLINE void set(Element* pixel, Vec value) const {
    kMayBeShort ? store_first(pixel + start, value, count) : store(pixel + start, value);
  }
#endif

  // These are slower, but take any count of lanes.
  template <typename Element>
  static __attribute__((noinline)) Vec load_first(const Element* from, int count) {
    Element whole[kLanes] = {};
    std::copy_n(from, count, whole);
    return load(whole);
  }
  template <typename Element>
  static __attribute__((noinline)) void store_first(Element* to, Vec value, int count) {
    Element whole[kLanes];
    store(whole, value);
    std::copy_n(whole, count, to);
  }
};

template <typename Element>
MTU_INLINE Element* as(char* bytes) {
  return reinterpret_cast<Element*>(bytes);
}

// Lane i of the result is lane Pattern::source(i) of `a` followed by `b`.
template <typename Pattern, int... Lane>
MTU_INLINE Vec shuffle(Vec a, Vec b, std::integer_sequence<int, Lane...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Pattern::source(Lane)...);
#else
  return __builtin_shuffle(a, b, IntVec{Pattern::source(Lane)...});
#endif
}

template <int First>
struct EverySecond {
  static constexpr int source(int lane) { return 2 * lane + First; }
};

// The sums of neighbouring lanes: those of `a`, then those of `b`.
MTU_INLINE Vec pair_sums(Vec a, Vec b) {
#ifdef MTU_TARGET_AVX2
  const Vec mixed = _mm256_shuffle_ps(a, b, 0x88) + _mm256_shuffle_ps(a, b, 0xdd);
  return _mm256_castpd_ps(_mm256_permute4x64_pd(_mm256_castps_pd(mixed), 0xd8));
#else
  return shuffle<EverySecond<0>>(a, b, Lanes{}) + shuffle<EverySecond<1>>(a, b, Lanes{});
#endif
}

// `Count` floats, repeated to fill a vector.
template <int Count>
MTU_INLINE Vec repeated(const float* from) {
  if constexpr (Count == 1) {
    return splat(*from);
  } else if constexpr (Count == 2) {
    using Pairs = double __attribute__((vector_size(sizeof(Vec))));
    double pair;
    std::memcpy(&pair, from, sizeof pair);
    return Vec(pair - Pairs{});
  } else {
#if defined(MTU_TARGET_AVX512)
    if constexpr (Count == 4) return _mm512_maskz_broadcast_f32x4(0xffff, _mm_loadu_ps(from));
    return _mm512_maskz_broadcast_f32x8(0xffff, _mm256_loadu_ps(from));
#elif defined(MTU_TARGET_AVX2)
    return _mm256_broadcast_ps(reinterpret_cast<const __m128*>(from));
#else
    Vec result = {};
    for (int lane = 0; lane < kLanes; ++lane) result[lane] = from[lane % Count];
    return result;
#endif
  }
}

template <int Distance>
struct Swapped {
  static constexpr int source(int lane) { return lane ^ Distance; }
};

// The greatest lane, in every lane.
template <int Distance = kLanes / 2>
MTU_INLINE Vec greatest(Vec value) {
  value = at_least(value, shuffle<Swapped<Distance>>(value, value, Lanes{}));
  if constexpr (Distance > 1) value = greatest<Distance / 2>(value);
  return value;
}

template <int Distance, int Second>
struct Exchange {
  static constexpr int source(int lane) {
    return (lane & Distance ? kLanes + lane - Distance : lane) + Second * Distance;
  }
};

template <int Distance = kLanes / 2>
MTU_INLINE void transpose(Vec (&square)[kLanes]) {
  MTU_UNROLL for (int i = 0; i < kLanes; ++i) {
    if (i & Distance) continue;
    const Vec a = square[i], b = square[i | Distance];
    square[i] = shuffle<Exchange<Distance, 0>>(a, b, Lanes{});
    square[i | Distance] = shuffle<Exchange<Distance, 1>>(a, b, Lanes{});
  }
  if constexpr (Distance > 1) transpose<Distance / 2>(square);
}

}  // namespace
}  // namespace mtu::cpu
