// A block of neighbouring tiles, and its way into Winograd's domain.
//
// Note [One row of points at a time]
// Transforming a tile whole scatters it over 64 matrices, and those stores cost as much as the
// products. So a block is transformed down its columns first, in long runs that overlapping tiles
// share. Each of the eight resulting rows is then transformed across, multiplied and transformed
// back while it is still in the nearest cache.
#pragma once

#include <algorithm>
#include <vector>

#include "winograd_line.h"

namespace mtu::cpu {

constexpr int kPrefetchPixels = 6;  // the hardware does not follow this many rows at once

inline int total_channels(const std::vector<View>& views) {
  int total = 0;
  for (const View& view : views) total += view.channels;
  return total;
}

inline int tile_count(Grid grid, int step) {
  return grid.images * divide_up(grid.height, step) * divide_up(grid.width, step);
}

// Tiles side by side, from pixel (y, x), and the index of the first within its block.
struct Run {
  int image, y, x, tiles, first;
};

template <int Step, int MostTiles>
struct TileBlock {
  Run runs[MostTiles];
  int run_count = 0, tiles;
  int first_column[MostTiles], columns = 0;  // of the input, with each run's margins

  TileBlock(Grid grid, int index)
      : tiles(std::min(MostTiles, tile_count(grid, Step) - index * MostTiles)) {
    const int across = divide_up(grid.width, Step), down = divide_up(grid.height, Step);
    for (int done = 0; done < tiles;) {
      const int row = (index * MostTiles + done) / across, x = (index * MostTiles + done) % across;
      const int count = std::min(tiles - done, across - x);
      runs[run_count++] = {row / down, row % down * Step, x * Step, count, done};
      for (int i = 0; i < count; ++i, columns += Step) first_column[done++] = columns;
      columns += kSide - Step;
    }
  }
  const Run* begin() const { return runs; }
  const Run* end() const { return runs + run_count; }
};

// Passes `Rows` pixels of each column, zero outside the image, to transform(pixels, out).
template <int Rows, bool Clipped, typename Transform>
MTU_INLINE void for_clipped_columns(const std::vector<View>& views, Grid grid, int image, int top,
                                    int left, int columns, float* out, int width,
                                    Transform transform) {
  for (const View view : views) {
    float* to = out;
    for (int x = left; x < left + columns; ++x, to += width) {
      const Index corner =
          image * view.image_stride + top * view.row_stride + x * view.pixel_stride;
      const bool inside = x >= 0 && x < grid.width;
      for (int next = 0; next < view.channels; next += kLanes) {
        const int channel = vector_start(next, view.channels);
        Vec pixels[Rows] = {};
        if (inside) {
          MTU_UNROLL for (int y = 0; y < Rows; ++y) {
            if (Clipped && (top + y < 0 || top + y >= grid.height)) continue;
            const float* from = view.data + (corner + y * view.row_stride + channel);
            pixels[y] = load(from);
            if (next % 16 == 0) __builtin_prefetch(from + kPrefetchPixels * view.pixel_stride);
          }
        }
        transform(pixels, to + channel);
      }
    }
    out += view.channels;
  }
}

template <int Rows, typename... Rest>
MTU_INLINE void for_columns(const std::vector<View>& views, Grid grid, int image, int top,
                            Rest... rest) {
  if (top >= 0 && top + Rows <= grid.height) {
    for_clipped_columns<Rows, false>(views, grid, image, top, rest...);
  } else {
    for_clipped_columns<Rows, true>(views, grid, image, top, rest...);
  }
}

// Writes eight rows, `out_row` apart, whose pixels hold all the sources' channels in `width`
// floats.
template <int Step, int MostTiles>
MTU_AVX2 __attribute__((flatten, noinline)) void transform_down(
    const std::vector<View>& sources, Grid grid, const TileBlock<Step, MostTiles>& block,
    float* out, Index out_row, int width) {
  constexpr int kMargin = (kSide - Step) / 2;
  for (const Run& run : block) {
    for_columns<kSide>(sources, grid, run.image, run.y - kMargin, run.x - kMargin,
                       run.tiles * Step + 2 * kMargin, out + block.first_column[run.first] * width,
                       width, [out_row](const Vec(&pixels)[kSide], float* to) {
                         transform_input_line(pixels, to, out_row);
                       });
  }
}

// From one such row to eight matrices, `out_point` apart, with a row for each tile.
MTU_AVX2 __attribute__((noinline)) inline void transform_across(const float* row,
                                                                const int* first_column, int tiles,
                                                                int width, float* out,
                                                                Index out_point) {
  for (int tile = 0; tile < tiles; ++tile) {
    const float* in = row + first_column[tile] * width;
    for (int channel = 0; channel < width; channel += kLanes, out += kLanes) {
      Vec pixels[kSide];
      MTU_UNROLL for (int x = 0; x < kSide; ++x) pixels[x] = load(in + x * width + channel);
      transform_input_line(pixels, out, out_point);
    }
  }
}

}  // namespace mtu::cpu
