#include "weight_gradient.h"

#include "cpu/gemm.h"
#include "cpu/packed_matrix.h"
#include "cpu/winograd_block.h"

namespace mtu::cpu {
namespace {

constexpr int kTilesPerBlock = 48;

// The transpose of transform_output_line.
template <int Step>
MTU_INLINE void spread_line(const Vec (&d)[Step], float* out, Index out_step) {
  store(out, d[0]);
  store(out + 7 * out_step, d[Step - 1]);
  MTU_UNROLL for (int point = 1; point < 7; point += 2) {
    Vec parts[] = {d[0], d[1] * power(point, 1, 0)};
    MTU_UNROLL for (int i = 2; i < Step; ++i) parts[i % 2] += d[i] * power(point, i, 0);
    store(out + point * out_step, parts[0] + parts[1]);
    store(out + (point + 1) * out_step, parts[0] - parts[1]);
  }
}

template <int Step>
MTU_AVX2 __attribute__((flatten, noinline)) void spread_down(const std::vector<View>& views,
                                                             Grid grid, Run run, float* out,
                                                             Index out_row, int width) {
  for_columns<Step>(
      views, grid, run.image, run.y, run.x, run.tiles * Step, out + run.first * Step * width, width,
      [out_row](const Vec(&pixels)[Step], float* to) { spread_line(pixels, to, out_row); });
}

template <int Step>
MTU_AVX2 __attribute__((noinline)) void spread_across(const float* row, int tiles, int width,
                                                      float* out, Index out_point) {
  for (int tile = 0; tile < tiles; ++tile, row += Step * width) {
    for (int channel = 0; channel < width; channel += kLanes, out += kLanes) {
      Vec pixels[Step];
      MTU_UNROLL for (int x = 0; x < Step; ++x) pixels[x] = load(row + x * width + channel);
      spread_line(pixels, out, out_point);
    }
  }
}

template <int Rows, int Vectors>
MTU_AVX2 __attribute__((noinline)) void multiply_over_tiles(const float* in, int inputs, int width,
                                                            const float* spread, int columns,
                                                            int tiles, float* sums, bool add) {
  for (int row = 0; row < inputs; row += Rows) {
    Block<Rows, Vectors> block;
    block.add_product(in + row, 1, width, spread, columns, tiles);
    if (add) {
      block.template write<true>(sums + row * columns, columns);
    } else {
      block.write(sums + row * columns, columns);
    }
  }
}

// The transpose of the filter's transform, for one vector of outputs.
template <int Size>
MTU_INLINE void gather_taps(const float* sums, Index point, float* result, Index tap_stride) {
  Vec lines[kSide][Size] = {};
  for (int y = 0; y < kSide; ++y) {
    MTU_UNROLL for (int x = 0; x < kSide; ++x) {
      const Vec sum = load(sums + (y * kSide + x) * point);
      MTU_UNROLL for (int j = 0; j < Size; ++j) lines[y][j] += sum * filter_factor(x, j, Size);
    }
  }
  for (int j = 0; j < Size; ++j) {
    MTU_UNROLL for (int i = 0; i < Size; ++i) {
      Vec tap = {};
      MTU_UNROLL for (int y = 0; y < kSide; ++y) tap += lines[y][j] * filter_factor(y, i, Size);
      store(result + (i * Size + j) * tap_stride, tap);
    }
  }
}

template <int Size>
MTU_AVX2 void run(Grid grid, const std::vector<View>& sources, const std::vector<View>& gradients,
                  float* result) {
  constexpr int kStep = kSide + 1 - Size;
  const int inputs = total_channels(sources), outputs = total_channels(gradients);
  const int width = round_up(inputs, kLanes), columns = round_up(outputs, kLanes);
  // Rows and columns past the real ones are computed from leftovers, and never read.
  const Index in_row = point_stride(kTilesPerBlock * kSide * width);
  const Index out_row = point_stride(kTilesPerBlock * kStep * columns);
  const Index in_point = point_stride(kTilesPerBlock * width + kRowMultiple);
  const Index out_point = point_stride(kTilesPerBlock * columns);
  const Index sum_point = point_stride(round_up(inputs, kRowMultiple) * columns);
  float* in_rows = scratch(kSide * (in_row + out_row + in_point + out_point) + kPoints * sum_point);
  float* out_rows = in_rows + kSide * in_row;
  float* in = out_rows + kSide * out_row;
  float* spread = in + kSide * in_point;
  float* sums = spread + kSide * out_point;
  for (int index = 0; index * kTilesPerBlock < tile_count(grid, kStep); ++index) {
    const TileBlock<kStep, kTilesPerBlock> block(grid, index);
    transform_down(sources, grid, block, in_rows, in_row, width);
    for (const Run& run : block)
      spread_down<kStep>(gradients, grid, run, out_rows, out_row, columns);
    for (int y = 0; y < kSide; ++y) {
      transform_across(in_rows + y * in_row, block.first_column, block.tiles, width, in, in_point);
      spread_across<kStep>(out_rows + y * out_row, block.tiles, columns, spread, out_point);
      for (int x = 0; x < kSide; ++x) {
        for (int column = 0, taken; column < columns; column += taken * kLanes) {
          taken = panel_vectors((columns - column) / kLanes);
          const auto multiply = taken == 3   ? multiply_over_tiles<4, 3>
                                : taken == 2 ? multiply_over_tiles<6, 2>
                                             : multiply_over_tiles<12, 1>;
          multiply(in + x * in_point, inputs, width, spread + x * out_point + column, columns,
                   block.tiles, sums + (y * kSide + x) * sum_point + column, index > 0);
        }
      }
    }
  }
  for (int input = 0; input < inputs; ++input) {
    for (int next = 0; next < outputs; next += kLanes) {
      const int output = vector_start(next, outputs);
      gather_taps<Size>(sums + input * columns + output, sum_point,
                        result + input * outputs + output, inputs * outputs);
    }
  }
}

}  // namespace

void weight_gradient(Grid grid, int size, const std::vector<View>& sources,
                     const std::vector<View>& output_gradients, float* result) {
  (size == 3 ? run<3> : run<5>)(grid, sources, output_gradients, result);
}

}  // namespace mtu::cpu
