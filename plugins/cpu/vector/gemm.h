// The multiply-add loop at the heart of every kernel.
//
// Note [Folding]
// 26 columns would leave a fifth of two 16-lane vectors idle. So a vector may hold fewer columns,
// each with `Fold` steps of the depth side by side. Those lanes are summed at the end.
#pragma once

#include "words.h"

namespace mtu::cpu {
namespace {

// Sums each `Fold` neighbouring lanes, which packs the results into the first vectors.
template <int Fold, int Count>
MTU_INLINE void unfold(Vec* sums) {
  if constexpr (Fold > 1) {
    MTU_UNROLL for (int i = 0; i < Count; i += 2) {
      sums[i / 2] = pair_sums(sums[i], sums[i + 1 < Count ? i + 1 : i]);
    }
    unfold<Fold / 2, divide_up(Count, 2)>(sums);
  }
}

// A block of a matrix product that fits in the registers.
template <int Rows, int Vectors, int Fold = 1, Operands Kind = Operands::kFloats>
struct Block {
  static constexpr int kColumns = Vectors * kLanes / Fold;
  Vec sums[Rows][Vectors];

  MTU_INLINE Block() {
    MTU_UNROLL for (int r = 0; r < Rows; ++r) {
      MTU_UNROLL for (int v = 0; v < Vectors; ++v) sums[r][v] = Vec{};
    }
  }

  // Adds the products of `Fold` steps of the depth.
  MTU_INLINE void add_step(const float* a, Index a_row, const float* b) {
    Vec columns[Vectors];
    MTU_UNROLL for (int v = 0; v < Vectors; ++v) columns[v] = load(b + v * kLanes);
    MTU_UNROLL for (int r = 0; r < Rows; ++r) {
      const Vec factor = repeated<Fold>(a + r * a_row);
      MTU_UNROLL for (int v = 0; v < Vectors; ++v) {
        if constexpr (Kind == Operands::kWords) {
          add_word_products(sums[r][v], columns[v], factor);
        } else {
          sums[r][v] += columns[v] * factor;
        }
      }
    }
  }

  MTU_INLINE void add_product(const float* a, Index a_row, Index a_step, const float* b,
                              Index b_step, int steps) {
    for (int k = 0; k < steps; ++k, a += a_step, b += b_step) add_step(a, a_row, b);
  }

  // Turns the sums of words into floats. `row` is the block's first.
  MTU_INLINE void to_floats(Units units, int row) {
    MTU_UNROLL for (int r = 0; r < Rows; ++r) {
      const float unit = units.first[(row + r) * units.stride];
      MTU_UNROLL for (Vec& sum : sums[r]) sum = __builtin_convertvector(IntVec(sum), Vec) * unit;
    }
  }

  // Writes whole vectors, so the last may end in rubbish.
  template <bool Add = false>
  MTU_INLINE void write(float* c, Index c_row) {
    constexpr int kWritten = divide_up(Vectors, Fold);
    MTU_UNROLL for (int r = 0; r < Rows; ++r) {
      unfold<Fold, Vectors>(sums[r]);
      MTU_UNROLL for (int v = 0; v < kWritten; ++v) {
        float* to = c + r * c_row + v * kLanes;
        store(to, Add ? load(to) + sums[r][v] : sums[r][v]);
      }
    }
  }

  // Stores a block that has one folded vector in each row. The rows share the work of unfolding.
  MTU_INLINE void write_narrow(float* c, Index c_row) {
    Vec rows[Rows];
    MTU_UNROLL for (int r = 0; r < Rows; ++r) rows[r] = sums[r][0];
    unfold<Fold, Rows>(rows);
    alignas(Vec) float results[Rows * kColumns];
    MTU_UNROLL for (int i = 0; i < Rows / Fold; ++i) store(results + i * kLanes, rows[i]);
    MTU_UNROLL for (int r = 0; r < Rows; ++r) {
      std::memcpy(c + r * c_row, results + r * kColumns, kColumns * sizeof(float));
    }
  }
};

}  // namespace
}  // namespace mtu::cpu
