#include "pixels.h"

namespace mtu {
namespace {

constexpr int kFcc = 4, kSmpte240 = 7, kYcgco = 8, kBt2020Constant = 10;
constexpr double kRgbTop = 65535;

// Between RGB and the planes' values, where luma and RGB run from 0 to 1 and chroma from -1/2.
struct Matrices {
  double to_rgb[3][3], from_rgb[3][3];
};

// `r` and `b` are the weights of red and blue in luma.
Matrices ycbcr(double r, double b) {
  const double g = 1 - r - b, u = 2 - 2 * b, v = 2 - 2 * r;
  return {{{1, 0, v}, {1, -b * u / g, -r * v / g}, {1, u, 0}},
          {{r, g, b}, {-r / u, -g / u, 0.5}, {0.5, -g / v, -b / v}}};
}

Matrices matrices_of(int matrix) {
  switch (matrix) {
    case kPlanarRgb:  // the planes are green, blue and red
      return {{{0, 0, 1}, {1, 0, 0}, {0, 1, 0}}, {{0, 1, 0}, {0, 0, 1}, {1, 0, 0}}};
    case kYcgco:
      return {{{1, -1, 1}, {1, 1, 0}, {1, -1, -1}},
              {{0.25, 0.5, 0.25}, {-0.25, 0.5, -0.25}, {0.5, 0, -0.5}}};
    case kBt709:
      return ycbcr(0.2126, 0.0722);
    case kFcc:
      return ycbcr(0.30, 0.11);
    case kSmpte240:
      return ycbcr(0.212, 0.087);
    case kBt2020:
    case kBt2020Constant:
      return ycbcr(0.2627, 0.0593);
    default:
      return ycbcr(0.299, 0.114);
  }
}

// The one that a player would guess, where none is given.
int matrix_of(const Pixels& pixels) {
  if (pixels.coding.matrix != kMatrixBySize) return pixels.coding.matrix;
  return pixels.width() >= 1280 || pixels.height() > 576 ? kBt709 : kBt601;
}

}  // namespace

int64_t Pixels::dense_bytes() const {
  int64_t bytes = 0;
  for (const Frame& plane : *this) bytes += dense_frame(plane, nullptr).row_stride * plane.height;
  return bytes;
}

Pixels dense_pixels(Pixels like, void* data) {
  char* next = static_cast<char*>(data);
  for (int i = 0; i < like.count; ++i) {
    like.planes[i] = dense_frame(like.planes[i], next);
    next += like.planes[i].row_stride * like.planes[i].height;
  }
  return like;
}

Picture picture_of(const Pixels& pixels) {
  const Coding& coding = pixels.coding;
  const Frame& luma = pixels.planes[0];
  Picture picture{};
  for (int i = 0; i < pixels.count; ++i) {
    picture.planes[i] = pixels.planes[i].data, picture.strides[i] = pixels.planes[i].row_stride;
  }
  picture.width = luma.width, picture.height = luma.height;
  picture.sample_bytes = luma.sample_bytes, picture.low_bits = coding.low_bits;
  picture.shift_x = coding.shift_x, picture.shift_y = coding.shift_y;
  picture.site_x = coding.centred ? ((1 << coding.shift_x) - 1) / 2.f : 0;
  picture.site_y = ((1 << coding.shift_y) - 1) / 2.f;

  double black = 0, neutral = 0, luma_span = 1, chroma_span = 1;  // as floats have them
  if (luma.sample_bytes != sizeof(float)) {
    const int bits = 8 * luma.sample_bytes - luma.unused_bits - coding.low_bits;
    const int step = 1 << (bits - 8);
    luma_span = chroma_span = picture.top = (1 << bits) - 1;
    if (coding.matrix != kPlanarRgb) neutral = 128 * step;
    if (!coding.full_range) black = 16 * step, luma_span = 219 * step, chroma_span = 224 * step;
  }
  const double unit = 1 << coding.low_bits, spans[] = {luma_span, chroma_span, chroma_span};
  const Matrices matrices = matrices_of(matrix_of(pixels));
  picture.neutral = static_cast<float>(neutral * unit);
  for (int c = 0; c < 3; ++c) {
    for (int plane = 0; plane < 3; ++plane) {
      const double to = matrices.to_rgb[c][plane] * kRgbTop / (spans[plane] * unit);
      picture.to_rgb[c][plane] = static_cast<float>(to);
      const double from = matrices.from_rgb[plane][c] * spans[plane] / kRgbTop;
      picture.from_rgb[plane][c] = static_cast<float>(from);
    }
    picture.to_rgb[c][3] = static_cast<float>(-black * kRgbTop / luma_span);
  }
  return picture;
}

}  // namespace mtu
