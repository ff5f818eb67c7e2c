// Correlation, argmax and warp on the GPU.
//
// Note [Marching down a tile]
// A block owns a tile of cells, and marches down the rows of the last step's map, holding one in
// shared memory. Each warp has its own dy, so it pairs that row with its own row of this step's
// map: one 16x48 matrix product that holds all 21 dx for 16 cells. Lanes add up five cells across,
// and carry the sums of five rows in registers. The warps reach any one cell on successive steps,
// in the order of dy, so a plain `>` keeps the first of equal scores with no atomics.
#pragma once

#include <cuda_fp16.h>
#include <mma.h>

#include "operands.h"

namespace mtu::cuda {

constexpr float kNormFloor = 1e-12f, kWorstScore = -1e30f;
constexpr int kChunk = 64;                    // channels in shared memory at once
constexpr int kLaneScores = (kSpan + 1) / 2;  // two lanes share a cell: even dx, and odd

// What one 16-byte load or store moves.
template <typename T>
struct alignas(16) Pack {
  static constexpr int kCount = 16 / sizeof(T);
  T values[kCount];
};

template <typename T>
__device__ T* unit_vector(const Operands& o, int map, int row, int column) {
  const UnitMaps maps = unit_maps(o);
  const long long cell = (static_cast<long long>(map) * maps.rows + row) * maps.columns + column;
  return static_cast<T*>(o.workspace) + cell * maps.channels;
}

// One thread for each cell of each padded map: this step's is 0, the last step's is 1.
template <typename T>
__device__ void normalise(const Operands& o) {
  const UnitMaps maps = unit_maps(o);
  const int column = blockIdx.x * blockDim.x + threadIdx.x, row = blockIdx.y, map = blockIdx.z;
  if (column >= maps.columns) return;
  const int y = row - kMargin, x = column - kMargin;
  const bool inside = y >= 0 && y < o.rows && x >= 0 && x < o.columns;
  const int channels = inside ? o.feature_channels : 0;
  const long long cell = inside ? y * o.columns + x : 0;
  const long long step = o.channels_last ? 1 : o.rows * o.columns;
  const T* from = static_cast<const T*>(map && !*o.first ? o.previous_features : o.features) +
                  cell * (o.channels_last ? (channels + 7) / 8 * 8 : 1);
  float squares = 0;
  for (int c = 0; c < channels; ++c) {
    const float value = static_cast<float>(from[c * step]);
    squares += value * value;
  }
  const float scale = 1 / fmaxf(sqrtf(squares), kNormFloor);
  Pack<T>* to = reinterpret_cast<Pack<T>*>(unit_vector<T>(o, map, row, column));
  for (int start = 0; start < maps.channels; start += Pack<T>::kCount) {
    Pack<T> pack;
#pragma unroll
    for (int i = 0; i < Pack<T>::kCount; ++i) {
      const int c = start + i;
      pack.values[i] =
          static_cast<T>(c < channels ? static_cast<float>(from[c * step]) * scale : 0.f);
    }
    *to++ = pack;
  }
}

template <typename T>
struct alignas(32) Tile {
  // The spare pack moves each cell's vector to other banks.
  T searched[kSearchColumns][kChunk + Pack<T>::kCount];
  float products[kMatchWarps][kFragment][kSearchColumns];
  float best_score[kTileRows][2 * kTileColumns];
  int best_index[kTileRows][2 * kTileColumns];
};

// One warp's products of 16 cells with the row in shared memory, summed in FP32.
template <typename T>
struct Products;

template <>
struct Products<__half> {
  template <typename Use, typename T, typename Layout = void>
  using Fragment = nvcuda::wmma::fragment<Use, kFragment, kFragment, kFragment, T, Layout>;

  Fragment<nvcuda::wmma::accumulator, float> sums[3];

  __device__ Products() {
#pragma unroll
    for (int i = 0; i < 3; ++i) nvcuda::wmma::fill_fragment(sums[i], 0.f);
  }

  __device__ void add(const __half* cells, int stride, const Tile<__half>& tile, int depth) {
    using namespace nvcuda::wmma;
    for (int k = 0; k < depth; k += kFragment) {
      Fragment<matrix_a, __half, row_major> own;
      load_matrix_sync(own, cells + k, stride);
#pragma unroll
      for (int i = 0; i < 3; ++i) {
        Fragment<matrix_b, __half, col_major> searched;
        load_matrix_sync(searched, &tile.searched[i * kFragment][k], kChunk + Pack<__half>::kCount);
        mma_sync(sums[i], own, searched, sums[i]);
      }
    }
  }

  __device__ void store(float (&to)[kFragment][kSearchColumns]) const {
    using namespace nvcuda::wmma;
#pragma unroll
    for (int i = 0; i < 3; ++i) {
      store_matrix_sync(&to[0][i * kFragment], sums[i], kSearchColumns, mem_row_major);
    }
  }
};

// Tensor cores would round FP32 features, so each lane takes half of one cell's dx instead.
template <>
struct Products<float> {
  float sums[kLaneScores] = {};
  const int cell = threadIdx.x % kFragment, first = cell + threadIdx.x % kWarpSize / kFragment;

  __device__ void add(const float* cells, int stride, const Tile<float>& tile, int depth) {
    for (int k = 0; k < depth; k += Pack<float>::kCount) {
      const auto own = *reinterpret_cast<const Pack<float>*>(cells + cell * stride + k);
#pragma unroll
      for (int i = 0; i < kLaneScores; ++i) {
        const auto other = *reinterpret_cast<const Pack<float>*>(&tile.searched[first + 2 * i][k]);
#pragma unroll
        for (int c = 0; c < Pack<float>::kCount; ++c) sums[i] += own.values[c] * other.values[c];
      }
    }
  }

  __device__ void store(float (&to)[kFragment][kSearchColumns]) const {
#pragma unroll
    for (int i = 0; i < kLaneScores; ++i) to[cell][first + 2 * i] = sums[i];
  }
};

// One lane's window sums in progress. Every displacement is added up in the same order, so equal
// scores stay equal; dividing them all by 25 would change nothing.
struct Windows {
  float partial[kWindow - 1][kLaneScores] = {};

  __device__ void add_row(const float (&products)[kFragment][kSearchColumns], int lane, int dy,
                          float& best_score, int& best_index) {
    const int x = lane % kTileColumns, parity = lane / kTileColumns;
#pragma unroll
    for (int i = 0; i < kLaneScores; ++i) {
      const int dx = parity + 2 * i;
      float across = 0;
#pragma unroll
      for (int j = 0; j < kWindow; ++j) across += products[x + j][x + j + dx];
      const float score = partial[kWindow - 2][i] + across;
#pragma unroll
      for (int j = kWindow - 2; j > 0; --j) partial[j][i] = partial[j - 1][i] + across;
      partial[0][i] = across;
      if (dx < kSpan && score > best_score) best_score = score, best_index = dy * kSpan + dx;
    }
  }
};

template <typename T>
__device__ void stage_row(Tile<T>& tile, const T* row, int stride, int depth) {
  constexpr int kPacks = kChunk / Pack<T>::kCount;
  for (int i = threadIdx.x; i < kSearchColumns * kPacks; i += blockDim.x) {
    const int column = i / kPacks, k = i % kPacks * Pack<T>::kCount;
    if (k >= depth) continue;
    *reinterpret_cast<Pack<T>*>(&tile.searched[column][k]) =
        *reinterpret_cast<const Pack<T>*>(row + column * stride + k);
  }
}

template <typename T>
__device__ void write_displacements(const Operands& o, const Tile<T>& tile, int top, int left,
                                    int rows) {
  for (int i = threadIdx.x; i < rows * kTileColumns; i += blockDim.x) {
    const int y = i / kTileColumns, x = i % kTileColumns;
    if (left + x >= o.columns) continue;
    const float even = tile.best_score[y][x], odd = tile.best_score[y][x + kTileColumns];
    const int of_even = tile.best_index[y][x], of_odd = tile.best_index[y][x + kTileColumns];
    const int best = even == odd ? min(of_even, of_odd) : even > odd ? of_even : of_odd;
    int* dx = o.displacement + (top + y) * o.columns + left + x;
    dx[0] = best % kSpan - kRadius;
    dx[o.rows * o.columns] = best / kSpan - kRadius;
  }
}

// See Note [Marching down a tile].
template <typename T>
__device__ void match(const Operands& o) {
  __shared__ Tile<T> tile;
  const int warp = threadIdx.x / kWarpSize, lane = threadIdx.x % kWarpSize;
  const int top = blockIdx.y * kTileRows, left = blockIdx.x * kTileColumns;
  const int rows = min(kTileRows, o.rows - top), scored_rows = rows + 2 * kHalo;
  const int channels = unit_maps(o).channels;
  for (int i = threadIdx.x; i < kTileRows * 2 * kTileColumns; i += blockDim.x) {
    tile.best_score[i % kTileRows][i / kTileRows] = kWorstScore;
    tile.best_index[i % kTileRows][i / kTileRows] = 0;
  }
  for (int first_dy = 0; first_dy < kSpan; first_dy += kMatchWarps) {
    Windows windows;
    for (int step = 0; step < scored_rows + kMatchWarps - 1; ++step) {
      const int y = step - warp;
      const bool working = y >= 0 && y < scored_rows;
      Products<T> products;
      for (int start = 0; start < channels; start += kChunk) {
        const int depth = min(kChunk, channels - start);
        __syncthreads();
        stage_row(tile, unit_vector<T>(o, 1, top + first_dy + step, left) + start, channels, depth);
        __syncthreads();
        if (!working) continue;
        const T* cells = unit_vector<T>(o, 0, top + kRadius + y, left + kRadius);
        products.add(cells + start, channels, tile, depth);
      }
      if (!working) continue;
      products.store(tile.products[warp]);
      __syncwarp();
      if (lane >= 2 * kTileColumns) continue;
      const int done = y - 2 * kHalo;  // the row whose window is now complete
      float score = done < 0 ? 0 : tile.best_score[done][lane];
      int index = done < 0 ? 0 : tile.best_index[done][lane];
      windows.add_row(tile.products[warp], lane, first_dy + warp, score, index);
      if (done >= 0) tile.best_score[done][lane] = score, tile.best_index[done][lane] = index;
    }
  }
  __syncthreads();
  write_displacements(o, tile, top, left, rows);
}

// One thread for each piece of a cell's row. The indices are integers, so any width is exact.
template <typename Piece>
__device__ void warp_cells(const Operands& o) {
  const int pieces = o.channels_last ? kCell * ((o.detail_channels + 7) / 8) : 1;
  const int piece = blockIdx.x * blockDim.x + threadIdx.x, y = blockIdx.y;
  if (piece >= o.columns * pieces) return;
  const bool first = *o.first;
  const int column = piece / pieces, row = y / kCell;
  int dx = 0, dy = 0;
  if (first || o.features) {  // else an earlier stack has warped this tensor already
    dx = o.displacement[row * o.columns + column];
    dy = o.displacement[(o.rows + row) * o.columns + column];
  }
  const long long line = static_cast<long long>(o.columns) * pieces;
  const long long at = (static_cast<long long>(blockIdx.z) * o.rows * kCell + y) * line + piece;
  Piece value = {};
  if (dx >= -column && dx < o.columns - column && dy >= -row && dy < o.rows - row) {
    value = static_cast<const Piece*>(
        first ? o.detail : o.previous_detail)[at + dy * kCell * line + dx * pieces];
  }
  static_cast<Piece*>(o.warped)[at] = value;
}

}  // namespace mtu::cuda

#define MTU_KERNEL(name, bounds, ...)                                          \
  extern "C" __global__ void bounds mtu_kernel_##name(mtu::cuda::Operands o) { \
    mtu::cuda::__VA_ARGS__(o);                                                 \
  }
#define MTU_RESIDENT(blocks) \
  __launch_bounds__((mtu::cuda::kMatchWarps * mtu::cuda::kWarpSize), blocks)

MTU_KERNEL(normalise_half, , normalise<__half>)
MTU_KERNEL(normalise_float, , normalise<float>)
MTU_KERNEL(match_half, MTU_RESIDENT(2), match<__half>)
MTU_KERNEL(match_float, MTU_RESIDENT(1), match<float>)
MTU_KERNEL(warp_8, , warp_cells<uint2>)
MTU_KERNEL(warp_16, , warp_cells<uint4>)
