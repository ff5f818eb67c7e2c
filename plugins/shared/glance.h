// What the search for motion needs of a frame: its brightness over small squares, and its colour
// over cells of four squares. The host and the GPU both compile this, so they find motion alike.
#pragma once

#include "frame.h"

namespace mtu {

constexpr int kLeastSquareSide = 4;          // in pixels
constexpr int kMostGlanceCells = 240 * 136;  // so squares grow only beyond 1080p
constexpr int kGlanceSteps = 64;             // between two of the 255 levels

struct GlanceCell {
  short brightness[2][2];
  short red, blue;  // each is half of that colour's lead over the brightness
};

struct GlanceGrid {
  int columns, rows;  // neither is more than the frame has pixels that way
  int square_side;
};

struct Glance {
  GlanceGrid grid;
  GlanceCell cells[kMostGlanceCells];  // row by row, with no gaps
};

MTU_SHARED GlanceGrid glance_grid(const Frame& frame) {
  for (int side = kLeastSquareSide;; ++side) {
    const int columns = (frame.width - 1) / (2 * side) + 1;
    const int rows = (frame.height - 1) / (2 * side) + 1;
    if (columns * rows <= kMostGlanceCells) return {columns, rows, side};
  }
}

// The mean of each channel over a square, from 0 to 1.
template <typename Sample>
MTU_SHARED void square_means(const Frame& frame, int top, int left, int side, float* means) {
  const auto run = [&](int rows, int columns, long long pixel_stride, long long channel_stride) {
    decltype(Sample() + 0) sums[3] = {};
    for (int y = 0; y < rows; ++y) {
      const Sample* samples = &sample_at<Sample>(frame, top + y, left, 0);
      for (int x = 0; x < columns; ++x) {
        for (int c = 0; c < 3; ++c) sums[c] += samples[x * pixel_stride + c * channel_stride];
      }
    }
    const float share = to_unit(frame, static_cast<Sample>(1)) / (rows * columns);
    for (int c = 0; c < 3; ++c) means[c] = clamped(sums[c] * share);
  };
  const int rows = lesser(side, frame.height), columns = lesser(side, frame.width);
#ifndef __CUDACC__  // the compiler can unroll known sizes
  constexpr int kUsual = kLeastSquareSide;
  if (rows == kUsual && columns == kUsual && frame.channels == 3 && is_dense(frame)) {
    return run(kUsual, kUsual, 3, 1);
  }
#endif
  constexpr long long kBytes = sizeof(Sample);
  run(rows, columns, frame.pixel_stride / kBytes, frame.channel_stride / kBytes);
}

// Fills one cell of the frame's grid. The first cell notes the grid too.
template <typename Sample>
MTU_SHARED void glance_cell(const Frame& frame, GlanceGrid grid, int y, int x, Glance& glance) {
  constexpr float kWhite = 255 * kGlanceSteps;
  const int side = grid.square_side;
  // The last squares overlap their neighbours, so that all are equally noisy.
  const auto start = [=](int index, int length) {
    return greater(lesser(index * side, length - side), 0);
  };
  GlanceCell& cell = glance.cells[y * grid.columns + x];
  float red = 0, blue = 0;
  for (int i = 0; i < 2; ++i) {
    for (int j = 0; j < 2; ++j) {
      float means[3];
      square_means<Sample>(frame, start(2 * y + i, frame.height), start(2 * x + j, frame.width),
                           side, means);
      const float brightness = 0.25f * (means[0] + means[2]) + 0.5f * means[1];
      cell.brightness[i][j] = static_cast<short>(kWhite * brightness);
      red += (frame.blue_first ? means[2] : means[0]) - brightness;
      blue += (frame.blue_first ? means[0] : means[2]) - brightness;
    }
  }
  cell.red = static_cast<short>(kWhite / 8 * red);
  cell.blue = static_cast<short>(kWhite / 8 * blue);
  if (y == 0 && x == 0) glance.grid = grid;
}

}  // namespace mtu
