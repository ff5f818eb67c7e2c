#include "winograd.h"

#include <limits>

#include "winograd_block.h"

namespace mtu::cpu {
namespace {

// More tiles would reuse the weights more, but leave a 512 KB cache.
constexpr int kTilesPerBlock = 24;

template <int Size>
MTU_AVX2 void transform_filter(const float* taps, Index count, float* out) {
  for (int y = 0; y < kSide; ++y) {
    float factors[Size];
    for (int i = 0; i < Size; ++i) factors[i] = filter_factor(y, i, Size);
    for (Index at = 0; at < count; at += kLanes) {
      Vec line[Size] = {};
      MTU_UNROLL for (int i = 0; i < Size; ++i) {
        MTU_UNROLL for (int j = 0; j < Size; ++j) {
          line[j] += load(taps + (i * Size + j) * count + at) * factors[i];
        }
      }
      MTU_UNROLL for (int x = 0; x < kSide; ++x) {
        Vec sum = {};
        MTU_UNROLL for (int j = 0; j < Size; ++j) sum += line[j] * filter_factor(x, j, Size);
        store(out + (y * kSide + x) * count + at, sum);
      }
    }
  }
}

template <int Step>
MTU_AVX2 __attribute__((noinline)) void transform_back_across(const float* products, Index point,
                                                              int stride, int tiles, float* out,
                                                              int width) {
  for (int tile = 0; tile < tiles; ++tile, products += stride, out += Step * width) {
    for (int channel = 0; channel < width; channel += kLanes) {
      Vec line[Step];
      transform_output_line(products + channel, point, line);
      MTU_UNROLL for (int x = 0; x < Step; ++x) store(out + x * width + channel, line[x]);
    }
  }
}

template <int Step, bool Skip>
MTU_AVX2 __attribute__((noinline)) void transform_back_down(const float* in, Index in_row,
                                                            int width, const Target& target,
                                                            Grid grid, Run run) {
  const View view = target.view, skip = target.skip;
  const float* biases = target.bias;
  const Vec floor = Vec{} + (target.relu ? 0 : -std::numeric_limits<float>::infinity());
  const int rows = std::min(Step, grid.height - run.y);
  const int end = std::min(run.x + run.tiles * Step, grid.width);
  for (int x = run.x; x < end; ++x, in += width) {
    float* out = view.at(run.y, x, run.image);
    const float* added = Skip ? skip.at(run.y, x, run.image) : nullptr;
    for (int next = 0; next < view.channels; next += kLanes) {
      const int channel = vector_start(next, view.channels);
      const Vec bias = biases ? load(biases + channel) : Vec{};
      Vec line[Step];
      transform_output_line(in + channel, in_row, line);
      MTU_UNROLL for (int y = 0; y < Step; ++y) {
        if (y == rows) break;
        Vec value = at_least(line[y] + bias, floor);
        if (Skip) value += load(added + y * skip.row_stride + channel);
        store(out + y * view.row_stride + channel, value);
        if (next % 16 == 0) {
          __builtin_prefetch(
              out + y * view.row_stride + channel + kPrefetchPixels * view.pixel_stride, 1);
          if (Skip)
            __builtin_prefetch(added + y * skip.row_stride + channel +
                               kPrefetchPixels * skip.pixel_stride);
        }
      }
    }
  }
}

// See Note [One row of points at a time].
template <int Step>
void run_block(Grid grid, int index, const std::vector<View>& sources,
               const std::vector<Target>& targets, const Packing& packing, const float* weights) {
  const TileBlock<Step, kTilesPerBlock> block(grid, index);
  const int inputs = round_up(packing.depth, kLanes), outputs = round_up(packing.columns, kLanes);
  // Each result replaces the input before its own, which halves the memory.
  const Index row = point_stride(std::max(block.columns * inputs, block.tiles * Step * outputs));
  const Index point = point_stride(kRowMultiple * std::max(inputs, outputs));
  float* rows = scratch((kSide + 1) * (row + point));
  float* points = rows + (kSide + 1) * row;
  transform_down(sources, grid, block, rows + row, row, inputs);
  for (int y = 0; y < kSide; ++y) {
    for (int first = 0; first < block.tiles; first += kRowMultiple) {
      const int tiles = std::min(kRowMultiple, block.tiles - first);
      transform_across(rows + (y + 1) * row, block.first_column + first, tiles, inputs,
                       points + point, point);
      for (int x = 0; x < kSide; ++x) {
        packing.multiply(points + (x + 1) * point, inputs, 0, tiles,
                         weights + (y * kSide + x) * packing.size(), points + x * point, outputs);
      }
      transform_back_across<Step>(points, point, outputs, tiles,
                                  rows + y * row + first * Step * outputs, outputs);
    }
  }
  for (const Run& run : block) {
    const float* in = rows + run.first * Step * outputs;
    for (const Target& target : targets) {
      const auto finish =
          target.skip.data ? transform_back_down<Step, true> : transform_back_down<Step, false>;
      finish(in, row, outputs, target, grid, run);
      in += target.view.channels;
    }
  }
}

}  // namespace

Winograd::Winograd(const Filter& filter)
    : size_(filter.size),
      packing_{1, filter.inputs, filter.outputs},
      weights_(kPoints * packing_.size()) {
  const Index count = packing_.size();
  float* taps = scratch(size_ * size_ * count);
  for (int tap = 0; tap < size_ * size_; ++tap) {
    packing_.pack(filter.tap(tap / size_, tap % size_), 0, filter.input_stride,
                  filter.output_stride, taps + tap * count);
  }
  (size_ == 3 ? transform_filter<3> : transform_filter<5>)(taps, count, weights_.get());
}

void Winograd::run(Grid grid, const std::vector<View>& sources, const std::vector<Target>& targets,
                   const Parallel& parallel) const {
  const int blocks = divide_up(tile_count(grid, kSide + 1 - size_), kTilesPerBlock);
  parallel(blocks, [&](int index) {
    (size_ == 3 ? run_block<6> : run_block<4>)(grid, index, sources, targets, packing_,
                                               weights_.get());
  });
}

}  // namespace mtu::cpu
