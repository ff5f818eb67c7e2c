// Pictures to RGB and back on the GPU. The host does the same in whole rows, in
// runtime/cpp/common/pictures/colour.cpp.
#pragma once

#include "shared/frame_passes.h"

namespace mtu::cuda {

template <typename Sample, int Plane>
__device__ float chroma_at(const Picture& picture, int y, int x) {
  if (!picture.planes[Plane]) return 0;
  const ChromaRows rows(picture, y);
  const Sample* above = row_of<Sample>(picture, Plane, rows.above);
  const Sample* below = row_of<Sample>(picture, Plane, rows.below);
  const auto at = [&](int column) { return rows.blend(above[column], below[column]); };
  const int step = 1 << picture.shift_x, own = x >> picture.shift_x;
  const int last = chroma_side(picture.width, picture.shift_x) - 1;
  return ChromaColumns::of(picture, x & (step - 1), step)
      .blend(at(greater(own - 1, 0)), at(own), at(lesser(own + 1, last)));
}

// A thread makes one pixel.
template <typename Sample>
__device__ void to_rgb(const FrameJob& job, int y, int x) {
  const Picture& picture = job.picture;
  const Sample luma = row_of<Sample>(picture, 0, y)[x];
  const float u = chroma_at<Sample, 1>(picture, y, x), v = chroma_at<Sample, 2>(picture, y, x);
  unsigned short* rgb = static_cast<unsigned short*>(job.to) + 3 * (y * picture.width + x);
  rgb[0] = level_of(picture.to_rgb[0], luma, u, v);
  rgb[1] = level_of(picture.to_rgb[1], luma, u, v);
  rgb[2] = level_of(picture.to_rgb[2], luma, u, v);
}

// A thread changes one sample of each chroma plane, and the pixels that share it.
template <typename Sample>
__device__ void add_change(const FrameJob& job, int row, int column) {
  const Picture& picture = job.picture;
  const auto* before = static_cast<const unsigned short*>(job.less);
  const auto* after = static_cast<const unsigned short*>(job.from);
  const int top = row << picture.shift_y, step = 1 << picture.shift_x;
  const int bottom = lesser(top + (1 << picture.shift_y), picture.height);
  float reds = 0, greens = 0, blues = 0;
  MTU_ROLLED for (int y = top; y < bottom; ++y) {
    MTU_ROLLED for (int x = column * step; x < (column + 1) * step; ++x) {
      const int at = 3 * (y * picture.width + lesser(x, picture.width - 1));
      const auto change = [&](int c) { return static_cast<float>(after[at + c] - before[at + c]); };
      const float red = change(0), green = change(1), blue = change(2);
      reds += red, greens += green, blues += blue;
      if (x >= picture.width) continue;
      add_to(picture, row_of<Sample>(picture, 0, y)[x],
             mixed(picture.from_rgb[0], red, green, blue), false);
    }
  }
  if (!picture.planes[1]) return;
  const float share = 1.f / ((bottom - top) * step);
  add_to(picture, row_of<Sample>(picture, 1, row)[column],
         share * mixed(picture.from_rgb[1], reds, greens, blues), true);
  add_to(picture, row_of<Sample>(picture, 2, row)[column],
         share * mixed(picture.from_rgb[2], reds, greens, blues), true);
}

}  // namespace mtu::cuda
