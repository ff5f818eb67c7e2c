// The tiles that cover a map, and the blocks in which they are worked on.
#pragma once

#include "vec.h"

namespace mtu::cpu {
namespace {

// More tiles would reuse the weights more, but leave the second-level cache.
constexpr int kTilesPerBlock = 16;

inline int total_channels(const std::vector<View>& views) {
  int total = 0;
  for (const View& view : views) total += view.channels;
  return total;
}

// The tiles that cover some views of an output, counted row by row through every image.
struct Tiling {
  Area area;
  Grid step;
  int across, down, count;

  Tiling(const std::vector<View>& outputs, Grid tile) : area(outputs[0].area), step(tile) {
    for (const View& view : outputs) {
      area = {std::min(area.top, view.area.top), std::min(area.left, view.area.left),
              std::max(area.bottom, view.area.bottom), std::max(area.right, view.area.right)};
    }
    across = divide_up(area.width(), step.width), down = divide_up(area.height(), step.height);
    count = outputs[0].images * down * across;
  }
};

// Tiles side by side, from pixel (y, x), and the index of the first within its block.
struct Run {
  int image, y, x, tiles, first;
};

struct TileBlock {
  Run runs[kTilesPerBlock];
  int run_count = 0, tiles, step;

  TileBlock(const Tiling& tiling, int first)
      : tiles(std::clamp(tiling.count - first, 0, kTilesPerBlock)), step(tiling.step.width) {
    for (int done = 0; done < tiles;) {
      const int row = (first + done) / tiling.across, x = (first + done) % tiling.across;
      const int count = std::min(tiles - done, tiling.across - x);
      const int y = tiling.area.top + row % tiling.down * tiling.step.height;
      runs[run_count++] = {row / tiling.down, y, tiling.area.left + x * step, count, done};
      done += count;
    }
  }
  const Run* begin() const { return runs; }
  const Run* end() const { return runs + run_count; }
  Run tile(Run run, int index) const {
    return {run.image, run.y, run.x + index * step, 1, run.first + index};
  }

  // What a run covers if each tile takes `each` pixels, from `padding` before its output.
  Area window(Run run, Grid each, int padding = 0) const {
    const int top = run.y - padding, left = run.x - padding;
    return {top, left, top + each.height, left + (run.tiles - 1) * step + each.width};
  }
};

// The floats that a point needs for the channels of these views. The last view's last vector may
// reach past its channels.
inline int point_width(const std::vector<View>& views) {
  const int last = views.back().channels;
  return round_up(total_channels(views) - last + round_up(last, kLanes), kLanes);
}

// A block's tiles in working memory. Each holds its points in a row, of `width` floats each.
struct BlockPoints {
  float* data;
  Index tile_stride;
  int width;
  const float* scales = nullptr;  // if given, each channel is multiplied by its own on the way

  const float* scales_from(int channel) const { return scales ? scales + channel : nullptr; }
  float* at(int tile, int point = 0) const { return data + tile * tile_stride + point * width; }
};

}  // namespace
}  // namespace mtu::cpu
