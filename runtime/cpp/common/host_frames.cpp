#include "host_frames.h"

#include <algorithm>
#include <cstddef>

#include "cpu/simd.h"

namespace mtu {
namespace {

template <typename Body>
MTU_INLINE void with_sample_type(const Frame& frame, Body body) {
  if (frame.sample_bytes == 1) return body(static_cast<unsigned char>(0));
  if (frame.sample_bytes == 2) return body(static_cast<unsigned short>(0));
  body(0.f);
}

// Calls move(sample, value) for each sample and its place in the planes.
template <typename Sample, typename Move>
MTU_INLINE void for_samples(Frame frame, float* planes, Move move) {
  const std::ptrdiff_t width = padded_side(frame.width), plane = width * padded_side(frame.height);
  const bool dense =
      frame.channel_stride == sizeof(Sample) && frame.pixel_stride == 3 * sizeof(Sample);
  for (int y = 0; y < frame.height; ++y) {
    float* row = planes + y * width;
    if (dense) {  // the compiler can vectorise this form
      Sample* samples = &sample_at<Sample>(frame, y, 0, 0);
#pragma GCC ivdep
      for (int x = 0; x < frame.width; ++x) {
        MTU_UNROLL for (int c = 0; c < 3; ++c) move(samples[3 * x + c], row[c * plane + x]);
      }
    } else {
      for (int x = 0; x < frame.width; ++x) {
        for (int c = 0; c < 3; ++c) move(sample_at<Sample>(frame, y, x, c), row[c * plane + x]);
      }
    }
  }
}

void convert(const Frame& frame, float* planes, bool to_planes) {
  with_sample_type(frame, [&](auto zero) {
    using Sample = decltype(zero);
    if (to_planes) {
      for_samples<Sample>(frame, planes,
                          [](Sample sample, float& value) { value = to_unit(sample); });
    } else {
      for_samples<Sample>(frame, planes,
                          [](Sample& sample, float value) { sample = from_unit<Sample>(value); });
    }
  });
}

MTU_AVX2 __attribute__((flatten)) void convert_avx2(const Frame& frame, float* planes,
                                                    bool to_planes) {
  convert(frame, planes, to_planes);
}

}  // namespace

bool has_plausible_values(const Frame& frame) {
  if (frame.sample_bytes != sizeof(float)) return true;
  bool plausible = true;
  for (int y = 0; y < frame.height; ++y) {
    for (int x = 0; x < frame.width; ++x) {
      for (int c = 0; c < 3; ++c) plausible &= is_plausible(sample_at<float>(frame, y, x, c));
    }
  }
  return plausible;
}

void frame_to_planes(const Frame& frame, float* planes) {
  (cpu::has_avx2() ? convert_avx2 : convert)(frame, planes, true);
  const int width = padded_side(frame.width), height = padded_side(frame.height);
  for (int c = 0; c < 3; ++c) {
    for (int y = 0; y < height; ++y, planes += width) {
      if (y >= frame.height) std::copy_n(planes - width, width, planes);
      std::fill(planes + frame.width, planes + width, planes[frame.width - 1]);
    }
  }
}

void planes_to_frame(const float* planes, const Frame& frame) {
  (cpu::has_avx2() ? convert_avx2 : convert)(frame, const_cast<float*>(planes), false);
}

void make_thumbnail(const Frame& frame, Thumbnail& thumbnail) {
  with_sample_type(frame, [&](auto zero) {
    for (int y = 0; y < kThumbnailHeight; ++y) {
      for (int x = 0; x < kThumbnailWidth; ++x)
        shrink_pixel<decltype(zero)>(frame, y, x, thumbnail);
    }
  });
}

}  // namespace mtu
