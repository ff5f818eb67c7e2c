// The gradients of a Winograd convolution's weights and bias, for training.
#pragma once

#include "gemm.h"
#include "winograd_tile.h"

namespace mtu::cpu {
namespace {

// The product of the transposed left matrix and the right one, over some tiles, added to `sums`.
struct OverTiles {
  const float* left;
  const float* right;
  Index left_stride, right_stride;  // from one tile to the next
  int tiles;
  float* sums;
  int sums_width;
  bool add;

  template <int Rows, int Vectors>
  __attribute__((noinline)) void block(int row, int column) const {
    Block<Rows, Vectors> block;
    block.add_product(left + row, 1, left_stride, right + column, right_stride, tiles);
    float* to = sums + row * sums_width + column;
    add ? block.template write<true>(to, sums_width) : block.write(to, sums_width);
  }

  template <int Vectors>
  void panel(int first, int last, int column) const {
    constexpr int kRows = std::min(kRegisters * 3 / 4 / Vectors, 12), kFewRows = 4;
    int row = first;
    for (; row + kRows <= last; row += kRows) block<kRows, Vectors>(row, column);
    for (; row < last; row += kFewRows) block<kFewRows, Vectors>(row, column);
  }

  // Rows and columns past the last are computed from leftovers, and never read.
  void multiply(int first_row, int last_row, int columns) const {
    for (int column = 0, taken; column < columns; column += taken * kLanes) {
      const int left_over = divide_up(columns - column, kLanes);
      taken = left_over == 4 ? 2 : std::min(left_over, 3);
      if (taken == 3) panel<3>(first_row, last_row, column);
      if (taken == 2) panel<2>(first_row, last_row, column);
      if (taken == 1) panel<1>(first_row, last_row, column);
    }
  }
};

// Turns one vector of each point's sums into the gradient of the filter's taps.
template <typename Tile, int Size>
__attribute__((noinline)) void gather_taps(const float* sums, Index point,
                                           Vec (&taps)[Size][Size]) {
  Vec lines[Tile::kColumns][Size];
  for (int x = 0; x < Tile::kColumns; ++x) {
    Vec points[Tile::kRows];
    MTU_UNROLL for (int y = 0; y < Tile::kRows; ++y) {
      points[y] = load(sums + (y * Tile::kColumns + x) * point);
    }
    combine<true>(points, lines[x]);
  }
  for (int y = 0; y < Size; ++y) {
    Vec points[Tile::kColumns];
    MTU_UNROLL for (int x = 0; x < Tile::kColumns; ++x) points[x] = lines[x][y];
    combine<true>(points, taps[y]);
  }
}

template <typename Tile>
void weight_gradient_of(int padding, const std::vector<View>& sources,
                        const std::vector<View>& gradients, float* result) {
  static_assert(Tile::kRows == Tile::kColumns);
  constexpr int kSize = Tile::kSize, kSide = Tile::kRows, kStep = Tile::kOutput.width;
  const int inputs = total_channels(sources), outputs = total_channels(gradients);
  const int width = point_width(sources), columns = point_width(gradients);
  // A few outputs past a whole vector are multiplied the other way round, as rows.
  const int odd = outputs % kLanes <= kLanes / 4 ? outputs % kLanes : 0, even = outputs - odd;
  const Index in_tile = odd_lines(Tile::kPoints * width),
              out_tile = odd_lines(Tile::kPoints * columns);
  const int turned = (inputs + 3) * columns;
  const Index sum_point = odd_lines(turned + (odd ? round_up(odd, 4) * width : 0));
  const Scratch memory(kTilesPerBlock * (in_tile + out_tile) + Tile::kPoints * sum_point);
  const BlockPoints in{memory.get(), in_tile, width}, out{in.at(kTilesPerBlock), out_tile, columns};
  float* sums = out.at(kTilesPerBlock);
  const Tiling tiling(gradients, Tile::kOutput);
  for (int first = 0; first < tiling.count; first += kTilesPerBlock) {
    const TileBlock block(tiling, first);
    ToPoints<Tile, kSide, kSide>::run(sources, block, padding, in);
    ToPoints<Tile, kStep, kStep>::run(gradients, block, 0, out);
    for (int point = 0; point < Tile::kPoints; ++point) {
      const float *input = in.at(0, point), *gradient = out.at(0, point);
      float* to = sums + point * sum_point;
      OverTiles{input, gradient, in_tile, out_tile, block.tiles, to, columns, first > 0}.multiply(
          0, inputs, even);
      if (!odd) continue;
      OverTiles{gradient + even, input,       out_tile, in_tile,
                block.tiles,     to + turned, width,    first > 0}
          .multiply(0, odd, inputs);
    }
  }
  const Index tap_stride = Index{inputs} * outputs;
  Vec taps[kSize][kSize];
  for (int input = 0; input < inputs; ++input) {
    for (int next = 0; next < even; next += kLanes) {
      const Part part(next, even);
      gather_taps<Tile>(sums + input * columns + part.start, sum_point, taps);
      for (int tap = 0; tap < kSize * kSize; ++tap) {
        part.set(result + tap * tap_stride + input * outputs, taps[tap / kSize][tap % kSize]);
      }
    }
  }
  for (int row = 0; row < odd; ++row) {
    for (int next = 0; next < inputs; next += kLanes) {
      gather_taps<Tile>(sums + turned + row * width + next, sum_point, taps);
      for (int tap = 0; tap < kSize * kSize; ++tap) {
        for (int i = 0; i < std::min(kLanes, inputs - next); ++i) {
          result[tap * tap_stride + (next + i) * outputs + even + row] =
              taps[tap / kSize][tap % kSize][i];
        }
      }
    }
  }
}

inline void weight_gradient(int size, int padding, const std::vector<View>& sources,
                            const std::vector<View>& gradients, float* result) {
  const auto chosen = size == 2   ? weight_gradient_of<Tile<2, 8, 8>>
                      : size == 3 ? weight_gradient_of<Tile<3, 8, 8>>
                                  : weight_gradient_of<Tile<5, 10, 10>>;
  chosen(padding, sources, gradients, result);
}

inline void bias_gradient(const float* gradient, const float* active, Index pixels, int channels,
                          float* gated, float* sums) {
  constexpr Index kChunk = 32;  // pixels that stay in the nearest cache while each part is summed
  const Scratch totals(round_up(channels, kLanes));
  std::fill_n(totals.get(), round_up(channels, kLanes), 0.f);
  for (Index first = 0; first < pixels; first += kChunk) {
    const Index begin = first * channels, end = std::min(first + kChunk, pixels) * channels;
    if (active) {
      for (Index at = begin; at < end; ++at) {
        const float value = gradient[at];
        gated[at] = active[at] > 0 ? value : 0;
      }
    }
    const float* from = active ? gated : gradient;
    for (int next = 0; next < channels; next += kLanes) {
      const Part part(next, channels);
      Vec sum = {};
      for (Index at = begin; at < end; at += channels) sum += part.of(from + at);
      store(totals.get() + next, load(totals.get() + next) + sum);
    }
  }
  for (int next = 0; next < channels; next += kLanes) {
    Part(next, channels).set(sums, load(totals.get() + next));
  }
}

}  // namespace
}  // namespace mtu::cpu
