// Which kernels to launch and how. The C++ plugin, the Python plugin and the tests all follow this.
#pragma once

#include <cstddef>

#include "operands.h"
#include "shared/frame_passes.h"

namespace mtu::cuda {

// These apply X to the name of each kernel that takes Operands, and each that takes a FrameJob.
#define MTU_MATCHING_KERNELS(X) \
  X(normalise_half) X(normalise_float) X(match_half) X(match_float) X(warp_8) X(warp_16)
#define MTU_FRAME_KERNELS(X) X(frame_pass)

// Mirrored by Launch in mtu_runtime/_native/declarations.py.
struct Launch {
  const char* kernel;
  unsigned grid[3], block;
};

constexpr int kMostLaunches = 3;

inline unsigned blocks(int count, int each) { return (count + each - 1) / each; }

inline size_t workspace_bytes(const Operands& operands) {
  if (!operands.feature_channels) return 0;
  const UnitMaps maps = unit_maps(operands);
  return size_t{2} * maps.rows * maps.columns * maps.channels * (operands.half ? 2 : 4);
}

// Fills in up to kMostLaunches launches, to be made in order, and returns how many.
inline int matching_launches(const Operands& o, Launch* launches) {
  int count = 0;
  if (o.features) {
    const UnitMaps maps = unit_maps(o);
    launches[count++] = {o.half ? "normalise_half" : "normalise_float",
                         {blocks(maps.columns, kPlainBlock), blocks(maps.rows, 1), 2},
                         kPlainBlock};
    launches[count++] = {o.half ? "match_half" : "match_float",
                         {blocks(o.columns, kTileColumns), blocks(o.rows, kTileRows), 1},
                         kMatchWarps * kWarpSize};
  }
  // A cell's row is 8 bytes of one FP16 plane, and a multiple of 16 in every other layout.
  const int pieces = o.channels_last ? kCell * blocks(o.detail_channels, 8) : 1;
  launches[count++] = {o.half && !o.channels_last ? "warp_8" : "warp_16",
                       {blocks(o.columns * pieces, kPlainBlock), blocks(o.rows * kCell, 1),
                        blocks(o.channels_last ? 1 : o.detail_channels, 1)},
                       kPlainBlock};
  return count;
}

inline Launch frame_launch(const FrameJob& job) {
  return {"frame_pass", {blocks(job.columns, kPlainBlock), blocks(job.rows, 1), 1}, kPlainBlock};
}

}  // namespace mtu::cuda
