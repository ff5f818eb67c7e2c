// A caller's frame in any layout, and what its samples mean.
#pragma once

#include <cstdint>

#include "shared/picture.h"

namespace mtu {

// The numbers of ITU-T H.273, which FFmpeg and VapourSynth use too.
constexpr int kPlanarRgb = 0, kBt709 = 1, kMatrixBySize = 2, kBt601 = 6, kBt2020 = 9;

// How a picture's planes code its colours.
struct Coding {
  int matrix, full_range;
  int low_bits, shift_x, shift_y;  // as in Picture
  int centred;                     // whether chroma lies midway across its pixels, as in JPEG
};

// One plane of interleaved RGB, or a picture's one or three planes of one channel each.
struct Pixels {
  Frame planes[3];
  int count;
  Coding coding;

  int width() const { return planes[0].width; }
  int height() const { return planes[0].height; }
  bool is_picture() const { return planes[0].channels == 1; }
  int64_t dense_bytes() const;

  const Frame* begin() const { return planes; }
  const Frame* end() const { return planes + count; }
};

// Pixels like these, with one plane after another and no gaps.
Pixels dense_pixels(Pixels like, void* data);

// The planes must have no gaps within a row.
Picture picture_of(const Pixels& pixels);

}  // namespace mtu
