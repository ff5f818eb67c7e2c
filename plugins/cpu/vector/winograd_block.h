// A block of neighbouring tiles, and its way into Winograd's domain.
//
// Note [One row of points at a time]
// Transforming a tile whole scatters it over 64 or more matrices, and those stores cost as much as
// the products. So a block is transformed down its columns first, in long runs that overlapping
// tiles share. Each of the resulting rows is then transformed across, multiplied and transformed
// back while it is still in a near cache.
#pragma once

#include "winograd_line.h"

namespace mtu::cpu {
namespace {

// More tiles would reuse the weights more, but leave the second-level cache.
constexpr int kTilesPerBlock = 32;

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

  // What a run covers if each tile takes `each` pixels, from `padding` before its output.
  Area window(Run run, Grid each, int padding = 0) const {
    const int top = run.y - padding, left = run.x - padding;
    return {top, left, top + each.height, left + (run.tiles - 1) * step + each.width};
  }
  // The width of all such windows, laid end to end.
  int columns(Grid each) const { return tiles * step + run_count * (each.width - step); }
};

// Rows in working memory, whose pixels are `width` floats.
struct Rows {
  float* data;
  Index stride;
  int width;

  float* row(int index) const { return data + index * stride; }
};

template <int Side, int Count, typename Element, bool Clipped>
__attribute__((noinline)) void transform_columns(const View view, int image, Area window,
                                                 const Rows out) {
  float* to = out.data;
  Index corner = view.offset(window.top, window.left, image);
  for (int x = window.left; x < window.right; ++x, to += out.width, corner += view.pixel_bytes) {
    for (int next = 0; next < view.channels; next += kLanes) {
      const Part part(next, view.channels);
      Vec pixels[Count], points[Side];
      MTU_UNROLL for (int y = 0; y < Count; ++y) {
        const bool inside =
            !Clipped || (window.top + y >= view.area.top && window.top + y < view.area.bottom &&
                         x >= view.area.left && x < view.area.right);
        pixels[y] =
            inside ? part.of(as<Element>(view.data + (corner + y * view.row_bytes))) : Vec{};
      }
      to_points(pixels, points);
      MTU_UNROLL for (int y = 0; y < Side; ++y) part.set(to + y * out.stride, points[y]);
    }
  }
}

// Only the columns that reach outside the view pay for clipping.
template <int Side, int Count, typename Element>
void transform_window(const View& view, int image, Area window, Rows out) {
  Area whole = window.within(view.area);
  if (whole.height() < Count || whole.empty()) whole.left = whole.right = window.right;
  const int edges[] = {window.left, whole.left, whole.right, window.right};
  for (int i = 0; i < 3; ++i) {
    const Area piece{window.top, edges[i], window.bottom, edges[i + 1]};
    if (piece.empty()) continue;
    (i == 1 ? transform_columns<Side, Count, Element, false>
            : transform_columns<Side, Count, Element, true>)(view, image, piece, out);
    out.data += piece.width() * out.width;
  }
}

// Transforms `Count` rows of pixels to `Side` rows of points. Each pixel of `out` takes the
// channels of all the views.
template <int Side, int Count>
void transform_down(const std::vector<View>& views, const TileBlock& block, int each_width,
                    int padding, Rows out) {
  for (const Run& run : block) {
    const Area window = block.window(run, {Count, each_width}, padding);
    Rows part = out;
    for (const View& view : views) {
      (view.half ? transform_window<Side, Count, Half>
                 : transform_window<Side, Count, float>)(view, run.image, window, part);
      part.data += view.channels;
    }
    out.data += window.width() * out.width;
  }
}

// Transforms one such row to a matrix for each of its points, with a row for each tile.
template <int Side, int Count>
__attribute__((noinline)) void transform_across(const float* row, const TileBlock& block,
                                                const Rows out) {
  const int width = out.width, step = block.step;
  float* to = out.data;
  for (const Run& run : block) {
    for (int tile = run.tiles; tile > 0; --tile, row += (step - 1) * width) {
      for (const float* end = row + width; row < end; row += kLanes, to += kLanes) {
        Vec pixels[Count], points[Side];
        MTU_UNROLL for (int x = 0; x < Count; ++x) pixels[x] = load(row + x * width);
        to_points(pixels, points);
        MTU_UNROLL for (int x = 0; x < Side; ++x) store(to + x * out.stride, points[x]);
      }
    }
    row += (Count - step) * width;
  }
}

}  // namespace
}  // namespace mtu::cpu
