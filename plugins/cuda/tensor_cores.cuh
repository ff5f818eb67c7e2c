// One tensor-core product, with its operands in registers.
//
// Note [Why not WMMA]
// WMMA loads its own operands: from global memory four bytes at a time, and from shared memory
// only with a stride that is a multiple of 32 bytes, which always makes two-way bank conflicts.
// The mma instruction says which lane holds what, so each lane can load 16 bytes with none.
#pragma once

namespace mtu::cuda {

// A warp adds the products of 16 rows with 8 columns, each of 16 halves, to FP32 sums. With
// g = lane / 4 and t = lane % 4, a lane gives four halves each of row g, row g + 8 and column g,
// the same four for all lanes of one t. It holds columns 2t and 2t + 1 of row g, then of row g + 8.
#ifdef __CUDACC__
__device__ inline void multiply_add(float (&sums)[4], uint2 upper, uint2 lower, uint2 column) {
#if __CUDA_ARCH__ >= 800
  asm volatile(
      "mma.sync.aligned.m16n8k16.row.col.f32.f16.f16.f32 "
      "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
      : "+f"(sums[0]), "+f"(sums[1]), "+f"(sums[2]), "+f"(sums[3])
      : "r"(upper.x), "r"(lower.x), "r"(upper.y), "r"(lower.y), "r"(column.x), "r"(column.y));
#else
  asm volatile(
      "mma.sync.aligned.m16n8k8.row.col.f32.f16.f16.f32 "
      "{%0, %1, %2, %3}, {%4, %5}, {%8}, {%0, %1, %2, %3};\n"
      "mma.sync.aligned.m16n8k8.row.col.f32.f16.f16.f32 "
      "{%0, %1, %2, %3}, {%6, %7}, {%9}, {%0, %1, %2, %3};"
      : "+f"(sums[0]), "+f"(sums[1]), "+f"(sums[2]), "+f"(sums[3])
      : "r"(upper.x), "r"(lower.x), "r"(upper.y), "r"(lower.y), "r"(column.x), "r"(column.y));
#endif
}
#else
void multiply_add(float (&sums)[4], uint2 upper, uint2 lower, uint2 column);  // the tests' own
#endif

}  // namespace mtu::cuda
