// A tile's way from pixels to points, and back.
//
// Note [One part of a tile at a time]
// A transform does little arithmetic, so its speed is that of the cache that holds its data. One
// part of a tile is therefore transformed in both directions at once, through a buffer that is
// small enough to stay in the nearest cache.
#pragma once

#include "winograd_block.h"
#include "winograd_line.h"

namespace mtu::cpu {
namespace {

// Where a tile's pixels lie in a map.
struct Place {
  int image;
  Area area;
};

// Takes Height x Width pixels to a tile's points. See to_points for the two sizes.
template <typename Tile, int Height, int Width>
class ToPoints {
 public:
  // Each point takes the channels of all the views. `done` is told of each finished tile.
  static void run(const std::vector<View>& views, const TileBlock& block, int padding,
                  const BlockPoints& out, const std::function<void(int)>& done = {}) {
    int parts = 0;
    for (const View& view : views) parts += divide_up(view.channels, kLanes);
    const Scratch memory(parts * kOverlap * kColumnFloats);
    for (const Run& run : block) {
      for (int i = 0; i < run.tiles; ++i) {
        const Place place{run.image, block.window(block.tile(run, i), {Height, Width}, padding)};
        float* overlap = memory.get();
        int channel = 0;
        for (const View& view : views) {
          const auto transform = view.area.holds(place.area)
                                     ? (view.half ? tile<Half, false> : tile<float, false>)
                                     : (view.half ? tile<Half, true> : tile<float, true>);
          transform(view, place, i == 0, overlap, out.at(run.first + i) + channel, out.width,
                    out.scales_from(channel));
          overlap += divide_up(view.channels, kLanes) * kOverlap * kColumnFloats;
          channel += view.channels;
        }
        if (done) done(run.first + i);
      }
    }
  }

 private:
  static constexpr int kRows = Tile::kRows, kColumns = Tile::kColumns;
  static constexpr int kStep = Tile::kOutput.width, kOverlap = Width - kStep;
  static constexpr int kColumnFloats = kRows * kLanes;

  static MTU_INLINE float* column(int x, float* overlap, float* own) {
    return x < kOverlap ? overlap + x * kColumnFloats : own + (x - kOverlap) * kColumnFloats;
  }

  // A tile's first columns are the last ones of the tile before it, which leaves them in `overlap`,
  // already transformed. The first tile of a run must make them itself.
  template <typename Element, bool Clipped>
  static __attribute__((noinline)) void tile(const View& source, const Place& place, bool is_first,
                                             float* overlap, float* to, int width,
                                             const float* scales) {
    const View view = source;  // a copy, which the compiler knows that no store changes
    const Area area = place.area, known = area.within(view.area);
    const Index corner = view.offset(area.top, area.left, place.image);
    for (int next = 0; next < view.channels; next += kLanes, overlap += kOverlap * kColumnFloats) {
      const Part part(next, view.channels);
      const Vec scale = scales ? part.of(scales) : splat(1);
      alignas(Vec) float own[kStep * kColumnFloats];
      for (int x = is_first ? 0 : kOverlap; x < Width; ++x) {
        Vec pixels[Height], points[kRows];
        MTU_UNROLL for (int y = 0; y < Height; ++y) {
          const Index offset = corner + x * view.pixel_bytes + y * view.row_bytes;
          const bool inside = !Clipped || known.holds(area.top + y, area.left + x);
          pixels[y] = inside ? part.of(as<Element>(view.data + offset)) : Vec{};
        }
        if (scales) {
          MTU_UNROLL for (Vec& pixel : pixels) pixel *= scale;
        }
        to_points(pixels, points);
        float* out = column(x, overlap, own);
        MTU_UNROLL for (int y = 0; y < kRows; ++y) store(out + y * kLanes, points[y]);
      }
      float* out = to + part.start;
      MTU_NO_UNROLL for (int at = 0; at < kColumnFloats; at += kLanes, out += kColumns * width) {
        Vec pixels[Width], points[kColumns];
        MTU_UNROLL for (int x = 0; x < Width; ++x) pixels[x] = load(column(x, overlap, own) + at);
        MTU_UNROLL for (int x = kStep; x < Width; ++x) {
          store(column(x - kStep, overlap, own) + at, pixels[x]);
        }
        to_points(pixels, points);
        MTU_UNROLL for (int x = 0; x < kColumns; ++x) store(out + x * width, points[x]);
      }
    }
  }
};

// Rows `first` to `last` of a column that starts `corner` bytes into a view.
template <int Step, bool Clipped>
struct Column {
  int first, last;
  Part part;

  MTU_INLINE bool has(int y) const { return !Clipped || (y >= first && y < last); }

  template <typename Element>
  MTU_INLINE void add(const View& view, Index corner, Vec (&line)[Step]) const {
    MTU_UNROLL for (int y = 0; y < Step; ++y) {
      if (has(y)) line[y] += part.of(as<Element>(view.data + (corner + y * view.row_bytes)));
    }
  }
  template <typename Element>
  MTU_INLINE void write(const View& view, Index corner, const Vec (&line)[Step]) const {
    MTU_UNROLL for (int y = 0; y < Step; ++y) {
      if (has(y)) part.set(as<Element>(view.data + (corner + y * view.row_bytes)), line[y]);
    }
  }
};

// Takes a tile's points to its outputs, and gives those to the targets.
template <typename Tile>
class FromPoints {
 public:
  static void run(const BlockPoints& in, const TileBlock& block,
                  const std::vector<Target>& targets) {
    for (const Run& run : block) {
      for (int i = 0; i < run.tiles; ++i) {
        const Place place{run.image, block.window(block.tile(run, i), Tile::kOutput)};
        int channel = 0;
        for (const Target& target : targets) {
          (target.view.area.holds(place.area) ? tile<false>
                                              : tile<true>)(in.at(run.first + i) + channel,
                                                            in.width, in.scales_from(channel),
                                                            target, place);
          channel += target.view.channels;
        }
      }
    }
  }

 private:
  static constexpr int kRows = Tile::kRows, kColumns = Tile::kColumns;
  static constexpr int kDown = Tile::kOutput.height, kAcross = Tile::kOutput.width;

  template <bool Clipped>
  static __attribute__((noinline)) void tile(const float* from, int width, const float* scales,
                                             const Target& target, const Place& place) {
    const View view = target.view, skip = target.skip;
    const Vec floor = splat(target.relu ? 0 : -kInfinity);
    const Area area = place.area, known = area.within(view.area);
    const int begin = Clipped ? known.left - area.left : 0;
    const int end = Clipped ? known.right - area.left : kAcross;
    const Index out = view.offset(area.top, area.left, place.image);
    const Index added = skip.offset(area.top, area.left, place.image);
    for (int next = 0; next < view.channels; next += kLanes) {
      const Part part(next, view.channels);
      Vec columns[kAcross][kRows];
      const float* in = from + part.start;
      MTU_NO_UNROLL for (int y = 0; y < kRows; ++y, in += kColumns * width) {
        Vec points[kColumns], line[kAcross];
        MTU_UNROLL for (int x = 0; x < kColumns; ++x) points[x] = load(in + x * width);
        combine<false>(points, line);
        MTU_UNROLL for (int x = 0; x < kAcross; ++x) columns[x][y] = line[x];
      }
      const Column<kDown, Clipped> column{known.top - area.top, known.bottom - area.top, part};
      const Vec scale = scales ? part.of(scales) : splat(1);
      Vec bias = target.bias ? part.of(target.bias) : Vec{};
      if (skip.data == view.data) {
        // The lanes that overlap the last part are finished. The ReLU makes this add zero to them.
        for (int lane = 0; lane < next - part.start; ++lane) bias[lane] = -kInfinity;
      }
      MTU_NO_UNROLL for (int x = begin; x < end; ++x) {
        Vec line[kDown];
        combine<false>(columns[x], line);
        MTU_UNROLL for (Vec& value : line) value = at_least(value * scale + bias, floor);
        if (skip.data) {
          skip.half ? column.template add<Half>(skip, added + x * skip.pixel_bytes, line)
                    : column.template add<float>(skip, added + x * skip.pixel_bytes, line);
        }
        view.half ? column.template write<Half>(view, out + x * view.pixel_bytes, line)
                  : column.template write<float>(view, out + x * view.pixel_bytes, line);
      }
    }
  }
};

}  // namespace
}  // namespace mtu::cpu
