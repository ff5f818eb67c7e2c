// Convolutions of stride 1 by Winograd's method. See Note [One row of points at a time].
#pragma once

#include "packed_matrix.h"
#include "winograd_block.h"

namespace mtu::cpu {
namespace {

template <int Side, int Step>
__attribute__((noinline)) void transform_back_across(const Rows products, int tiles, float* out) {
  const int width = products.width;
  const float* in = products.data;
  for (int tile = 0; tile < tiles; ++tile, out += (Step - 1) * width) {
    for (const float* end = in + width; in < end; in += kLanes, out += kLanes) {
      Vec points[Side], line[Step];
      MTU_UNROLL for (int x = 0; x < Side; ++x) points[x] = load(in + x * products.stride);
      combine<false>(points, line);
      MTU_UNROLL for (int x = 0; x < Step; ++x) store(out + x * width, line[x]);
    }
  }
}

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

// `in` starts at the first column of `area`, whose rows are some of the run's.
template <int Side, int Step, bool Clipped>
__attribute__((noinline)) void transform_back_down(const Rows in, const Target target, Run run,
                                                   Area area) {
  const View &view = target.view, &skip = target.skip;
  const Vec floor = splat(target.relu ? 0 : -kInfinity);
  const float* from = in.data;
  Index out = view.offset(run.y, area.left, run.image);
  Index added = skip.offset(run.y, area.left, run.image);
  for (int x = area.left; x < area.right; ++x) {
    for (int next = 0; next < view.channels; next += kLanes) {
      const Part part(next, view.channels);
      const Column<Step, Clipped> column{area.top - run.y, area.bottom - run.y, part};
      Vec points[Side], line[Step];
      MTU_UNROLL for (int y = 0; y < Side; ++y) points[y] = part.of(from + y * in.stride);
      const Vec bias = target.bias ? part.of(target.bias) : Vec{};
      combine<false>(points, line);
      MTU_UNROLL for (Vec& value : line) value = at_least(value + bias, floor);
      if (skip.data) {
        skip.half ? column.template add<Half>(skip, added, line)
                  : column.template add<float>(skip, added, line);
      }
      view.half ? column.template write<Half>(view, out, line)
                : column.template write<float>(view, out, line);
    }
    from += in.width, out += view.pixel_bytes, added += skip.pixel_bytes;
  }
}

template <typename Tile>
class Winograd : public Convolution {
 public:
  explicit Winograd(const Filter& filter)
      : padding_(filter.padding),
        packing_(1, filter.inputs, filter.outputs),
        weights_(Tile::kPoints * packing_.size()) {
    constexpr int kTaps = kSize * kSize;
    const Scratch packed(kTaps * packing_.size());  // each vector's taps lie together
    std::fill_n(packed.get(), kTaps * packing_.size(), 0.f);
    packing_.for_weights([filter, all = packed.get()](size_t index, int, int k, int column) {
      const Index from = k * filter.input_stride + column * filter.output_stride;
      float* to = all + index / kLanes * kLanes * kTaps + index % kLanes;
      MTU_UNROLL for (int tap = 0; tap < kTaps; ++tap) {
        to[tap * kLanes] = filter.tap(tap / kSize, tap % kSize)[from];
      }
    });
    transform_filter(packed.get());
  }

  void run(const std::vector<View>& sources, const std::vector<Target>& targets,
           const Parallel& parallel) const override {
    std::vector<View> outputs;
    for (const Target& target : targets) outputs.push_back(target.view);
    const Tiling tiling(outputs, Tile::kOutput);
    parallel(divide_up(tiling.count, kTilesPerTask), [&](int task) {
      const int end = std::min((task + 1) * kTilesPerTask, tiling.count);
      for (int first = task * kTilesPerTask; first < end; first += kTilesPerBlock) {
        const TileBlock block(tiling, first);
        ReadAhead ahead;
        list_reading(block, TileBlock(tiling, first + kTilesPerBlock), sources, targets, ahead);
        run_block(block, sources, targets, ahead);
      }
    });
  }

 private:
  static constexpr int kTilesPerTask =
      4 * kTilesPerBlock;  // only its first block is not read ahead
  static constexpr int kSize = Tile::kSize, kRows = Tile::kRows, kColumns = Tile::kColumns;
  static constexpr int kDown = Tile::kOutput.height, kAcross = Tile::kOutput.width;

  // Every vector is first transformed down the taps' columns, so that only one row of points is
  // written at once.
  void transform_filter(const float* taps) {
    const Index count = packing_.size();
    const Scratch halfway(kRows * kSize * count);
    for (Index at = 0; at < count; at += kLanes, taps += kSize * kSize * kLanes) {
      for (int x = 0; x < kSize; ++x) {
        Vec line[kSize], points[kRows];
        MTU_UNROLL for (int y = 0; y < kSize; ++y) line[y] = load(taps + (y * kSize + x) * kLanes);
        evaluate<true>(line, points);
        MTU_UNROLL for (int y = 0; y < kRows; ++y) {
          store(halfway.get() + (y * count + at) * kSize + x * kLanes, points[y]);
        }
      }
    }
    const float* from = halfway.get();
    for (int y = 0; y < kRows; ++y) {
      float* out = weights_.get() + y * kColumns * count;
      for (Index at = 0; at < count; at += kLanes, from += kSize * kLanes) {
        Vec line[kSize], points[kColumns];
        MTU_UNROLL for (int x = 0; x < kSize; ++x) line[x] = load(from + x * kLanes);
        evaluate<true>(line, points);
        MTU_UNROLL for (int x = 0; x < kColumns; ++x) store(out + x * count + at, points[x]);
      }
    }
  }

  // Reads ahead this block's results and the next one's input. Odd phases share the even ones'
  // cache lines.
  void list_reading(const TileBlock& block, const TileBlock& next, const std::vector<View>& sources,
                    const std::vector<Target>& targets, ReadAhead& ahead) const {
    constexpr int kViewStep = kSize == 2 ? 2 : 1;
    for (const Run& run : block) {
      for (size_t i = 0; i < targets.size(); i += kViewStep) {
        ahead.add(targets[i].skip, run.image, block.window(run, Tile::kOutput));
        ahead.add(targets[i].view, run.image, block.window(run, Tile::kOutput));
      }
    }
    for (const Run& run : next) {
      for (size_t i = 0; i < sources.size(); i += kViewStep) {
        ahead.add(sources[i], run.image, next.window(run, Tile::kInput, padding_));
      }
    }
    ahead.spread_over((kRows - 1) * kColumns * packing_.fetches(block.tiles));
  }

  void run_block(const TileBlock& block, const std::vector<View>& sources,
                 const std::vector<Target>& targets, ReadAhead& ahead) const {
    const int inputs = round_up(std::max(packing_.depth(), kLeastChannels), kLanes);
    const int outputs = round_up(std::max(packing_.columns(), kLeastChannels), kLanes);
    // Each result replaces the input before its own, which halves the memory.
    const Index row = odd_lines(
        std::max(block.columns(Tile::kInput) * inputs, block.columns(Tile::kOutput) * outputs));
    const Index point = odd_lines(round_up(block.tiles, kRowMultiple) * std::max(inputs, outputs));
    const Scratch memory((kRows + 1) * row + (kColumns + 1) * point);
    const Rows results{memory.get(), row, outputs}, pixels{results.row(1), row, inputs};
    const Rows products{pixels.row(kRows), point, outputs}, points{products.row(1), point, inputs};
    transform_down<kRows, kRows>(sources, block, kColumns, padding_, pixels);
    const float* weights = weights_.get();
    for (int y = 0; y < kRows; ++y) {
      transform_across<kColumns, kColumns>(pixels.row(y), block, points);
      for (int x = 0; x < kColumns; ++x, weights += packing_.size()) {
        packing_.multiply(points.row(x), inputs, 0, block.tiles, weights, products.row(x), outputs,
                          ahead);
      }
      transform_back_across<kColumns, kAcross>(products, block.tiles, results.row(y));
    }
    for (const Run& run : block) {
      int channel = 0;
      for (const Target& target : targets) {
        const Area area = block.window(run, Tile::kOutput).within(target.view.area);
        if (!area.empty()) {
          const int column = run.first * kAcross + area.left - run.x;
          const auto finish = area.height() == kDown ? transform_back_down<kRows, kDown, false>
                                                     : transform_back_down<kRows, kDown, true>;
          finish({results.data + column * outputs + channel, row, outputs}, target, run, area);
        }
        channel += target.view.channels;
      }
    }
  }

  int padding_;
  Packing packing_;
  Floats weights_;
};

// See Note [Tiles and rounding].
inline std::unique_ptr<Convolution> make_winograd(const Filter& filter, Rounding rounding) {
  if (filter.size == 2) return std::make_unique<Winograd<Tile<2, 8, 8>>>(filter);
  if (filter.size == 3) return std::make_unique<Winograd<Tile<3, 8, 8>>>(filter);
  if (rounding == Rounding::kFine) return std::make_unique<Winograd<Tile<5, 8, 10>>>(filter);
  return std::make_unique<Winograd<Tile<5, 12, 12>>>(filter);
}

}  // namespace
}  // namespace mtu::cpu
