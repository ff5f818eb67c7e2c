// Correlation, argmax and warp on the GPU.
//
// Note [Marching down a tile]
// A block owns a tile of cells, and marches down the rows of the last step's map, holding one in
// shared memory. Each warp has its own dy, so it pairs that row with its own row of this step's
// map: one 16x40 matrix product that holds all 21 dx for 16 cells. Lanes add up five cells across,
// and carry the sums of five rows in registers. The warps reach any one cell on successive steps,
// in the order of dy, so a plain `>` keeps the first of equal scores with no atomics.
// Every global load is issued a step before its use, so nothing waits for one.
#pragma once

#include <cuda_fp16.h>

#include "operands.h"
#include "tensor_cores.cuh"

namespace mtu::cuda {

constexpr float kNormFloor = 1e-12f, kWorstScore = -1e30f;
constexpr int kChunk = 64;                    // channels in shared memory at once
constexpr int kLaneScores = (kSpan + 1) / 2;  // two lanes share a cell: the low dx, and the high
constexpr int kMatchThreads = kMatchWarps * kWarpSize;

// What one 16-byte load or store moves.
template <typename T>
struct alignas(16) Pack {
  static constexpr int kCount = 16 / sizeof(T), kInChunk = kChunk / kCount;
  T values[kCount];
};

// A row of a unit map holds every cell's first pack, then every cell's second, and so on, so that
// neighbouring lanes touch neighbouring memory. This step's map is 0, the last step's is 1.
template <typename T>
struct UnitRow {
  const UnitMaps maps;
  const int packs = maps.channels / Pack<T>::kCount;
  uint4* const start;

  __device__ UnitRow(const Operands& o, int map, int row)
      : maps(unit_maps(o)),
        start(static_cast<uint4*>(o.workspace) +
              (static_cast<long long>(map) * maps.rows + row) * packs * maps.columns) {}
  __device__ uint4& at(int pack, int column) const { return start[pack * maps.columns + column]; }
  __device__ uint4 read(int pack, int column) const {
    return pack < packs ? at(pack, column) : uint4{};
  }
};

template <typename To, typename From>
__device__ To same_bytes(const From& from) {
  To to;
  memcpy(static_cast<void*>(&to), &from, sizeof to);
  return to;
}

// Channels from `start` of one cell, with zeros from `channels` on, where HWC8 may hold anything.
template <typename T>
__device__ Pack<T> features_at(const Operands& o, const T* cell, int start, int channels) {
  Pack<T> pack = same_bytes<Pack<T>>(o.channels_last && start < channels
                                         ? *reinterpret_cast<const uint4*>(cell + start)
                                         : uint4{});
#pragma unroll
  for (int i = 0; i < Pack<T>::kCount; ++i) {
    if (start + i >= channels) {
      pack.values[i] = static_cast<T>(0.f);
    } else if (!o.channels_last) {
      pack.values[i] = cell[static_cast<long long>(start + i) * o.rows * o.columns];
    }
  }
  return pack;
}

// One thread for each cell of each padded map.
template <typename T>
__device__ void normalise(const Operands& o) {
  const int column = blockIdx.x * blockDim.x + threadIdx.x, row = blockIdx.y, map = blockIdx.z;
  const UnitRow<T> to(o, map, row);
  if (column >= to.maps.columns) return;
  const int y = row - kMargin, x = column - kMargin;
  const bool inside = y >= 0 && y < o.rows && x >= 0 && x < o.columns;
  const int channels = inside ? o.feature_channels : 0;
  const long long cell = inside ? y * o.columns + x : 0;
  const T* from = static_cast<const T*>(map && !*o.first ? o.previous_features : o.features) +
                  cell * (o.channels_last ? to.maps.channels : 1);
  float squares = 0;
  for (int start = 0; start < channels; start += Pack<T>::kCount) {
    const Pack<T> pack = features_at(o, from, start, channels);
#pragma unroll
    for (const T value : pack.values)
      squares += static_cast<float>(value) * static_cast<float>(value);
  }
  const float scale = 1 / fmaxf(sqrtf(squares), kNormFloor);
  for (int index = 0; index < to.packs; ++index) {
    Pack<T> pack = features_at(o, from, index * Pack<T>::kCount, channels);
#pragma unroll
    for (T& value : pack.values) value = static_cast<T>(static_cast<float>(value) * scale);
    to.at(index, column) = same_bytes<uint4>(pack);
  }
}

// The two spare columns put the packs that eight lanes read at once in different banks.
template <typename T>
using Searched = uint4[Pack<T>::kInChunk][kSearchColumns + 2];
using ProductRows = float[kFragment][kSearchColumns];

// In FP16 it is under 32 KB, so that two blocks fit one of Turing's SMs.
template <typename T>
struct Tile {
  Searched<T> searched[2];  // one is read while the other is filled
  ProductRows products[kMatchWarps];
  float best_score[kTileRows][2 * kTileColumns];
  unsigned char best_place[kTileRows][2 * kTileColumns];  // dy, and which of its lane's dx
};

// One warp's products of its own 16 cells with the row in shared memory, summed in FP32.
template <typename T>
struct Products;

template <>
struct Products<__half> {
  static constexpr int kBlocks = kSearchColumns / 8, kLanePacks = Pack<__half>::kInChunk / 4;

  const int g = threadIdx.x % kWarpSize / 4, t = threadIdx.x % 4;  // as in multiply_add
  uint4 own[kLanePacks][2];
  float sums[kBlocks][4];

  __device__ void clear() {
#pragma unroll
    for (int i = 0; i < kBlocks * 4; ++i) sums[i / 4][i % 4] = 0;
  }

  __device__ void load(const UnitRow<__half>& row, int pack, int column) {
#pragma unroll
    for (int i = 0; i < kLanePacks * 2; ++i) {
      own[i / 2][i % 2] = row.read(pack + i / 2 * 4 + t, column + i % 2 * 8 + g);
    }
  }

  __device__ void add(const Searched<__half>& searched) {
#pragma unroll
    for (int k = 0; k < kLanePacks; ++k) {
      const uint4 upper = own[k][0], lower = own[k][1];
#pragma unroll
      for (int i = 0; i < kBlocks; ++i) {
        const uint4 other = searched[4 * k + t][8 * i + g];
        multiply_add(sums[i], {upper.x, upper.y}, {lower.x, lower.y}, {other.x, other.y});
        multiply_add(sums[i], {upper.z, upper.w}, {lower.z, lower.w}, {other.z, other.w});
      }
    }
  }

  // The upper eight cells reach no further than the fourth block, and the lower start at the
  // second.
  __device__ void store(ProductRows& to) const {
#pragma unroll
    for (int i = 0; i + 1 < kBlocks; ++i) {
      const float2 upper{sums[i][0], sums[i][1]}, lower{sums[i + 1][2], sums[i + 1][3]};
      *reinterpret_cast<float2*>(&to[g][8 * i + 2 * t]) = upper;
      *reinterpret_cast<float2*>(&to[g + 8][8 * i + 8 + 2 * t]) = lower;
    }
  }
};

// Tensor cores would round FP32 features, so each lane takes half of one cell's dx instead.
template <>
struct Products<float> {
  const int cell = threadIdx.x % kFragment;
  const int first = cell + threadIdx.x % kWarpSize / kFragment * kLaneScores;
  uint4 own[Pack<float>::kInChunk];
  float sums[kLaneScores];

  __device__ void clear() {
#pragma unroll
    for (float& sum : sums) sum = 0;
  }

  __device__ void load(const UnitRow<float>& row, int pack, int column) {
#pragma unroll
    for (int k = 0; k < Pack<float>::kInChunk; ++k) own[k] = row.read(pack + k, column + cell);
  }

  __device__ void add(const Searched<float>& searched) {
#pragma unroll
    for (int k = 0; k < Pack<float>::kInChunk; ++k) {
      const auto mine = same_bytes<Pack<float>>(own[k]);
#pragma unroll
      for (int i = 0; i < kLaneScores; ++i) {
        const auto other = same_bytes<Pack<float>>(uint4(searched[k][first + i]));
#pragma unroll
        for (int c = 0; c < Pack<float>::kCount; ++c) sums[i] += mine.values[c] * other.values[c];
      }
    }
  }

  __device__ void store(ProductRows& to) const {
#pragma unroll
    for (int i = 0; i < kLaneScores; ++i) to[cell][first + i] = sums[i];
  }
};

// One lane's window sums in progress. Every displacement is added up in the same order, so equal
// scores stay equal; dividing them all by 25 would change nothing.
struct Windows {
  float partial[kWindow - 1][kLaneScores] = {};

  __device__ void add_row(const ProductRows& products, int lane, int dy, float& best_score,
                          int& best_place) {
    const int x = lane % kTileColumns, first_dx = lane / kTileColumns * kLaneScores;
#pragma unroll
    for (int i = 0; i < kLaneScores; ++i) {
      const int dx = first_dx + i;
      float across = 0;
#pragma unroll
      for (int j = 0; j < kWindow; ++j) across += products[x + j][x + j + dx];
      const float score = partial[kWindow - 2][i] + across;
#pragma unroll
      for (int j = kWindow - 2; j > 0; --j) partial[j][i] = partial[j - 1][i] + across;
      partial[0][i] = across;
      if (dx < kSpan && score > best_score) best_score = score, best_place = dy * kLaneScores + i;
    }
  }
};

// A thread's share of a searched row, on its way from global to shared memory.
template <typename T>
struct InFlight {
  static constexpr int kAll = Pack<T>::kInChunk * kSearchColumns;
  static constexpr int kEach = (kAll + kMatchThreads - 1) / kMatchThreads;
  uint4 packs[kEach];

  __device__ void fetch(const UnitRow<T>& row, int pack, int column) {
#pragma unroll
    for (int turn = 0; turn < kEach; ++turn) {
      const int i = threadIdx.x + turn * kMatchThreads;
      if (i < kAll) packs[turn] = row.read(pack + i / kSearchColumns, column + i % kSearchColumns);
    }
  }

  __device__ void put(Searched<T>& to) const {
#pragma unroll
    for (int turn = 0; turn < kEach; ++turn) {
      const int i = threadIdx.x + turn * kMatchThreads;
      if (i < kAll) to[i / kSearchColumns][i % kSearchColumns] = packs[turn];
    }
  }
};

// The work between two barriers: one chunk of the channels of one searched row, in one pass.
struct Stage {
  int first_dy, step, pack;
};

template <typename T>
__device__ void write_displacements(const Operands& o, const Tile<T>& tile, int top, int left,
                                    int rows) {
  const int x = threadIdx.x % kWarpSize;
  if (x >= kTileColumns || left + x >= o.columns) return;
  for (int y = threadIdx.x / kWarpSize; y < rows; y += kMatchWarps) {
    const auto index_of = [&](int half) {
      const int place = tile.best_place[y][x + half * kTileColumns];
      return place / kLaneScores * kSpan + half * kLaneScores + place % kLaneScores;
    };
    const float low = tile.best_score[y][x], high = tile.best_score[y][x + kTileColumns];
    const int best = low == high ? min(index_of(0), index_of(1)) : index_of(high > low);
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
  const int packs = unit_maps(o).channels / Pack<T>::kCount;
  InFlight<T> in_flight;
  Products<T> products;
  Windows windows;  // a pass's first four rows push the last pass's sums out

  const auto after = [&](Stage s) -> Stage {
    if (s.pack + Pack<T>::kInChunk < packs) return {s.first_dy, s.step, s.pack + Pack<T>::kInChunk};
    if (s.step + 1 < scored_rows + kMatchWarps - 1) return {s.first_dy, s.step + 1, 0};
    return {s.first_dy + kMatchWarps, 0, 0};
  };
  const auto works_at = [&](Stage s) { return s.step >= warp && s.step - warp < scored_rows; };
  // The two stages after the last are fetched for nothing, from within the margin.
  const auto fetch_searched = [&](Stage s) {
    in_flight.fetch(UnitRow<T>(o, 1, top + s.first_dy + s.step), s.pack, left);
  };
  const auto load_own = [&](Stage s) {
    if (!works_at(s)) return;
    products.load(UnitRow<T>(o, 0, top + kRadius + s.step - warp), s.pack, left + kRadius);
  };

  Stage now{0, 0, 0};
  fetch_searched(now);
  load_own(now);
  for (int y = warp; y < kTileRows && lane < 2 * kTileColumns; y += kMatchWarps) {
    tile.best_score[y][lane] = kWorstScore, tile.best_place[y][lane] = 0;
  }
  in_flight.put(tile.searched[0]);
  fetch_searched(after(now));
  __syncthreads();
  for (int turn = 0; now.first_dy < kSpan; now = after(now), turn ^= 1) {
    const Stage next = after(now);
    if (!now.pack) products.clear();
    if (works_at(now)) products.add(tile.searched[turn]);
    in_flight.put(tile.searched[turn ^ 1]);
    load_own(next);
    fetch_searched(after(next));
    __syncthreads();
    if (!works_at(now) || next.pack) continue;
    products.store(tile.products[warp]);
    __syncwarp();
    if (lane < 2 * kTileColumns) {
      const int done = now.step - warp - 2 * kHalo;  // the row whose window is now complete
      float score = done < 0 ? 0 : tile.best_score[done][lane];
      int place = done < 0 ? 0 : tile.best_place[done][lane];
      windows.add_row(tile.products[warp], lane, now.first_dy + warp, score, place);
      if (done >= 0) tile.best_score[done][lane] = score, tile.best_place[done][lane] = place;
    }
    __syncwarp();  // multiply_add needs every lane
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
#define MTU_RESIDENT(blocks) __launch_bounds__(mtu::cuda::kMatchThreads, blocks)

MTU_KERNEL(normalise_half, , normalise<__half>)
MTU_KERNEL(normalise_float, , normalise<float>)
MTU_KERNEL(match_half, MTU_RESIDENT(2), match<__half>)
MTU_KERNEL(match_float, MTU_RESIDENT(1), match<float>)
MTU_KERNEL(warp_8, , warp_cells<uint2>)
MTU_KERNEL(warp_16, , warp_cells<uint4>)
