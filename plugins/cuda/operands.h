// What the matching kernels are given, and the tile sizes that their launches must agree on.
#pragma once

#include "shared/matching_geometry.h"

namespace mtu::cuda {

// Mirrored by Operands in mtu_runtime/_native/declarations.py.
struct Operands {
  const void* features;  // null for SharedWarp, which only warps
  const void* previous_features;
  const void* detail;
  const void* previous_detail;  // for SharedWarp, the tensor that an earlier stack warped
  const int* first;
  void* warped;
  int* displacement;
  void* workspace;
  int rows, columns;  // in cells
  int feature_channels, detail_channels;
  int half;
  int channels_last;  // TensorRT's HWC8, which pads the channels to a multiple of eight
};

constexpr int kWarpSize = 32, kFragment = 16;
constexpr int kMatchWarps = 7;  // one for each dy, in three passes
constexpr int kTileColumns = kFragment - 2 * kHalo, kTileRows = 32;
constexpr int kSearchColumns = 40;  // 16 cells and their 21 dx, up to a multiple of eight
constexpr int kMargin = kRadius + kHalo;
constexpr int kPlainBlock = 128;  // threads, in the kernels that share nothing

// The workspace holds both feature maps as unit vectors. Their margins are zeros, so the matching
// reads them with no bounds checks. A plan keeps the size that it was built with, so this may never
// grow.
struct UnitMaps {
  int rows, columns, channels;
};

#ifdef __CUDACC__
__host__ __device__
#endif
    inline UnitMaps unit_maps(const Operands& operands) {
  const int tiles = (operands.columns + kTileColumns - 1) / kTileColumns;
  return {operands.rows + 2 * kMargin, (tiles - 1) * kTileColumns + kSearchColumns,
          (operands.feature_channels + 7) / 8 * 8};
}

}  // namespace mtu::cuda
