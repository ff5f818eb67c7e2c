// Weights laid out in the order that the multiply-add loop reads them, as panels of columns.
#pragma once

#include "gemm.h"
#include "read_ahead.h"

namespace mtu::cpu {
namespace {

constexpr int kRowMultiple = 8;
constexpr int kLeastFoldedDepth = 12;  // a shallower product would not repay unfolding

// Each row of the left factor is `runs` separate runs of `depth` floats.
struct Product {
  const float* left;
  Index row_stride, run_stride, result_stride;
  int rows, runs, depth;
  Units units;  // of words
};

template <int Vectors, int Fold, Operands Kind>
__attribute__((noinline)) void multiply_panel(const Product& p, const float* panel, float* result,
                                              ReadAhead& ahead) {
  constexpr int kRows = kRowMultiple * Vectors < kRegisters ? kRowMultiple : kRowMultiple / 2;
  constexpr int kWidth = Vectors * kLanes;
  const int steps = p.depth / Fold;
  for (int row = 0; row < p.rows; row += kRows) {
    const Stretch stretch = Vectors > 1 ? ahead.take(steps) : Stretch{};
    Block<kRows, Vectors, Fold, Kind> block;
    const float* weights = panel;
    int run = 0;
    do {
      const float* left = p.left + row * p.row_stride + run * p.run_stride;
      for (int k = 0; k < steps; ++k) {
        if (Vectors > 1) stretch.fetch(k);
        block.add_step(left + k * Fold, p.row_stride, weights + k * kWidth);
      }
      weights += steps * kWidth;
      if (p.depth % Fold) {  // overlaps the last step, with zero weights there
        block.add_step(left + p.depth - Fold, p.row_stride, weights);
        weights += kWidth;
      }
    } while (++run < p.runs);
    if constexpr (Kind == Operands::kWords) block.to_floats(p.units, row);
    if constexpr (Vectors == 1 && Fold > 1) {
      block.write_narrow(result + row * p.result_stride, p.result_stride);
    } else {
      block.write(result + row * p.result_stride, p.result_stride);
    }
  }
}

// See Note [Folding].
struct Panel {
  int vectors, fold, columns;
  void (*multiply)(const Product&, const float* panel, float* result, ReadAhead&);
  Index floats = 0;

  template <int Vectors, int Fold>
  static Panel of(Operands kind) {
    return {Vectors, Fold, Vectors * kLanes / Fold,
            kind == Operands::kWords ? multiply_panel<Vectors, Fold, Operands::kWords>
                                     : multiply_panel<Vectors, Fold, Operands::kFloats>};
  }

  // Chooses the next panel when this many columns are left. Three vectors keep the multipliers
  // busiest.
  static Panel next(int columns, bool may_fold, Operands kind) {
    constexpr int kHalf = kLanes / 2;
    if (columns > (may_fold ? 5 : 4) * kHalf) return of<3, 1>(kind);
    if (!may_fold) return columns > kLanes ? of<2, 1>(kind) : of<1, 1>(kind);
    if constexpr (kLanes >= 16) {
      // A product of words is over too soon to repay unfolding three vectors.
      const bool nearly_three_halves = columns > 2 * kHalf && columns <= 3 * kHalf + 4;
      if (nearly_three_halves) return kind == Operands::kWords ? of<2, 1>(kind) : of<3, 2>(kind);
      if (columns <= kLanes / 8) return of<1, 8>(kind);
    }
    if constexpr (kLanes >= 8) {
      if (columns <= kLanes / 4) return of<1, 4>(kind);
    }
    if (columns > 3 * kHalf) return of<2, 1>(kind);
    return columns > kHalf ? of<1, 1>(kind) : of<1, 2>(kind);
  }
};

class Packing {
 public:
  Packing(int runs, int depth, int columns, Operands kind = Operands::kFloats)
      : runs_(runs), depth_(depth), columns_(columns) {
    for (int done = 0; done < columns; done += panels_.back().columns) {
      panels_.push_back(Panel::next(columns - done, depth >= kLeastFoldedDepth, kind));
      Panel& panel = panels_.back();
      panel.floats = Index{runs} * divide_up(depth, panel.fold) * panel.vectors * kLanes;
      size_ += panel.floats;
    }
  }

  int depth() const { return depth_; }
  int columns() const { return columns_; }
  Index size() const { return size_; }

  // How often a product of this many rows calls ReadAhead::take, at least.
  int fetches(int rows) const {
    int wide = 0;
    for (const Panel& panel : panels_) wide += panel.vectors > 1;
    return std::max(wide * divide_up(rows, kRegisters / 4), 1);
  }

  // Calls place(index, run, k, column) for each weight. The indices that it leaves out hold zeros.
  template <typename Place>
  void for_weights(Place place) const {
    Index start = 0;
    int first = 0;
    for (const Panel& panel : panels_) {
      const int fold = panel.fold, count = std::min(panel.columns, columns_ - first);
      for (int run = 0; run < runs_; ++run) {
        for (int next = 0; next < depth_; next += fold, start += panel.vectors * kLanes) {
          const int from = std::min(next, depth_ - fold);
          for (int k = next; k < from + fold; ++k) {
            for (int i = 0; i < count; ++i) place(start + i * fold + k - from, run, k, first + i);
          }
        }
      }
      first += panel.columns;
    }
  }

  // The product may read and write rows up to a multiple of kRowMultiple, and columns up to a
  // multiple of kLanes.
  void multiply(const float* left, Index row_stride, Index run_stride, int rows,
                const float* packed, float* result, Index result_stride, ReadAhead& ahead,
                Units units = {}) const {
    const Product product{left, row_stride, run_stride, result_stride, rows, runs_, depth_, units};
    for (const Panel& panel : panels_) {
      panel.multiply(product, packed, result, ahead);
      packed += panel.floats;
      result += panel.columns;
    }
  }

 private:
  int runs_, depth_, columns_;
  Index size_ = 0;
  std::vector<Panel> panels_;
};

}  // namespace
}  // namespace mtu::cpu
