// A picture is a frame of planes: YUV, grey, or planar RGB. This is the arithmetic that takes its
// samples to RGB, and the model's change back into them. The host and the GPU both compile it.
//
// Note [Only the change goes back]
// A round trip through RGB loses colours outside its gamut and softens subsampled chroma. So the
// restored frame is never converted: its difference from the input is, and is added to the original
// samples. What the model leaves alone stays bit for bit.
#pragma once

#include "frame.h"

namespace mtu {

// Mirrored by Picture in mtu_runtime/_native/declarations.py. There are no gaps within a row.
struct Picture {
  char* planes[3];  // the last two are null in a grey picture
  long long strides[3];
  int width, height, sample_bytes;
  int top;               // the greatest value of an integer sample
  int low_bits;          // these lie below a sample's value, as in P010, and are left alone
  int shift_x, shift_y;  // chroma has one sample for 2^shift pixels in that direction
  float site_x, site_y;  // the first chroma sample lies here, counted in pixels
  float neutral;         // the chroma of grey
  float to_rgb[3][4];    // takes luma, the two chromas less `neutral`, and 1 to 16-bit RGB
  float from_rgb[3][3];  // takes a change of 16-bit RGB to a change of the three values
};

MTU_SHARED int chroma_side(int side, int shift) { return (side + (1 << shift) - 1) >> shift; }

template <typename Sample>
MTU_SHARED Sample* row_of(const Picture& picture, int plane, int y) {
  return reinterpret_cast<Sample*>(picture.planes[plane] + y * picture.strides[plane]);
}

// The two rows of chroma between which a row of pixels lies.
struct ChromaRows {
  int above, below;
  float down, neutral;

  MTU_SHARED ChromaRows(const Picture& picture, int y) : neutral(picture.neutral) {
    const int last = chroma_side(picture.height, picture.shift_y) - 1;
    const float place = y > picture.site_y ? (y - picture.site_y) / (1 << picture.shift_y) : 0;
    above = static_cast<int>(place), below = lesser(above + 1, last);
    down = place - above;
  }

  MTU_SHARED float blend(float upper, float lower) const {
    return upper + down * (lower - upper) - neutral;
  }
};

// What a pixel takes from the chroma samples on either side of its own.
struct ChromaColumns {
  float left, right;

  // The pixel is number `index` of the `step` pixels that share a sample.
  static MTU_SHARED ChromaColumns of(const Picture& picture, int index, int step) {
    const float away = (index - picture.site_x) / step;
    return {away < 0 ? -away : 0, away > 0 ? away : 0};
  }

  MTU_SHARED float blend(float before, float own, float after) const {
    return own + left * (before - own) + right * (after - own);
  }
};

// One channel of a pixel's RGB. Neutral chroma gives exactly the same level in all three.
template <typename Sample>
MTU_SHARED unsigned short level_of(const float (&weights)[4], Sample luma, float u, float v) {
  float value = weights[0] * luma + (weights[3] + 0.5f) + weights[1] * u + weights[2] * v;
  // A float may be NaN, since a frame is refused only after it has gone in.
  if (sizeof(Sample) == 4) value = value > 0 ? (value < 65535 ? value : 65535) : 0;
  return static_cast<unsigned short>(greater(lesser(static_cast<int>(value), 65535), 0));
}

MTU_SHARED float mixed(const float (&weights)[3], float red, float green, float blue) {
  return weights[0] * red + weights[1] * green + weights[2] * blue;
}

template <typename Sample>
MTU_SHARED void add_to(const Picture& picture, Sample& sample, float change, bool /*is_chroma*/) {
  const int low_bits = sizeof(Sample) == 2 ? picture.low_bits : 0;
  const int sum = static_cast<int>((sample >> low_bits) + change + 0.5f);
  const int value = greater(lesser(sum, picture.top), 0);
  sample = static_cast<Sample>(value << low_bits | (sample & ((1 << low_bits) - 1)));
}

// A float that is already out of range may stay there. The change is cut to 20 bits, so that
// rounding moves no chroma.
MTU_SHARED void add_to(const Picture&, float& sample, float change, bool is_chroma) {
  constexpr float kSteps = 1 << 20;
  const float low = is_chroma ? -0.5f : 0, high = low + 1;
  const float least = sample < low ? sample : low, most = sample > high ? sample : high;
  const int steps = static_cast<int>(change * kSteps);
  const float sum = sample + steps / kSteps;
  if (steps) sample = sum < least ? least : sum > most ? most : sum;
}

}  // namespace mtu
