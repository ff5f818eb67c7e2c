// mma.sync.m16n8k16 on the host, with the PTX manual's rules: which lane holds which element, and
// that all 32 lanes must issue it. A lane cannot go on without the others' operands, so the sums
// arrive at the next block barrier, and a kernel that read them sooner would fail its tests.
#pragma once

#include <cassert>
#include <vector>

#include "cuda_fp16.h"

struct Issued {
  float* sums;
  unsigned a[4], b[2];  // the instruction's registers, in order
};

inline std::vector<Issued> issued[1024];  // by thread

void mtu::cuda::multiply_add(float (&sums)[4], uint2 upper, uint2 lower, uint2 column) {
  issued[threadIdx.x].push_back({sums, {upper.x, lower.x, upper.y, lower.y}, {column.x, column.y}});
}

__attribute__((no_sanitize("address", "undefined", "thread"))) inline void finish_one(
    const std::vector<Issued>* lanes, size_t turn) {
  float a[16][16], b[16][8];
  for (int lane = 0; lane < 32; ++lane) {
    __half of_a[8], of_b[4];
    std::memcpy(of_a, lanes[lane][turn].a, sizeof of_a);
    std::memcpy(of_b, lanes[lane][turn].b, sizeof of_b);
    const int group = lane / 4, pair = lane % 4 * 2;
    for (int i = 0; i < 8; ++i) a[group + i / 2 % 2 * 8][pair + i % 2 + i / 4 * 8] = of_a[i];
    for (int i = 0; i < 4; ++i) b[pair + i % 2 + i / 2 * 8][group] = of_b[i];
  }
  for (int lane = 0; lane < 32; ++lane) {
    float* sums = lanes[lane][turn].sums;
    for (int i = 0; i < 4; ++i) {
      const int row = lane / 4 + i / 2 * 8, column = lane % 4 * 2 + i % 2;
      for (int k = 0; k < 16; ++k) sums[i] += a[row][k] * b[k][column];
    }
  }
}

inline void finish_products() {
  for (std::vector<Issued>* lanes = issued; lanes < issued + blockDim.x; lanes += 32) {
    const size_t count = lanes[0].size();
    for (int lane = 0; lane < 32; ++lane) assert(lanes[lane].size() == count);
    for (size_t turn = 0; turn < count; ++turn) finish_one(lanes, turn);
    for (int lane = 0; lane < 32; ++lane) lanes[lane].clear();
  }
}
