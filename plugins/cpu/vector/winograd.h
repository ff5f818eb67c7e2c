// Convolutions of stride 1 by Winograd's method.
#pragma once

#include "packed_matrix.h"
#include "winograd_tile.h"
#include "word_matrix.h"

namespace mtu::cpu {
namespace {

template <typename Tile>
class Winograd : public Convolution {
 public:
  Winograd(const Filter& filter, Operands kind)
      : padding_(filter.padding),
        packing_(1, filter.inputs, filter.outputs),
        weights_(Tile::kPoints * packing_.size()) {
    if (kind == Operands::kFloats) {
      transform_filter(filter);
      return;
    }
    const BalancedFilter balanced(filter);
    transform_filter(balanced.filter);
    input_scales_ = balanced.input_scales, output_scales_ = balanced.output_scales;
    words_.emplace(filter.inputs);
    const Packing floats = std::exchange(packing_, {1, words_->words(), filter.outputs, kind});
    weights_ = words_->repack(floats, weights_.get(), packing_);
  }

  void run(const std::vector<View>& sources, const std::vector<Target>& targets,
           const Parallel& parallel) const override {
    std::vector<View> outputs;
    for (const Target& target : targets) outputs.push_back(target.view);
    const Tiling tiling(outputs, Tile::kOutput);
    const int in_width = words_ ? words_->word_width() : point_width(sources);
    const int out_width = point_width(outputs);
    // A thread mostly takes tasks in order, so the next block is worth reading ahead.
    parallel(divide_up(tiling.count, kTilesPerBlock), [&](int task) {
      const TileBlock block(tiling, task * kTilesPerBlock);
      ReadAhead ahead;
      list_reading(block, TileBlock(tiling, (task + 1) * kTilesPerBlock), sources, targets, ahead);
      run_block(block, sources, targets, in_width, out_width, ahead);
    });
  }

 private:
  static constexpr int kSize = Tile::kSize, kRows = Tile::kRows, kColumns = Tile::kColumns;

  void transform_filter(const Filter& filter) {
    constexpr int kTaps = kSize * kSize;
    const Scratch packed(kTaps * packing_.size());  // each vector's taps lie together
    std::fill_n(packed.get(), kTaps * packing_.size(), 0.f);
    packing_.for_weights([filter, all = packed.get()](size_t index, int, int k, int column) {
      const Index from = k * filter.input_stride + column * filter.output_stride;
      float* to = all + index / kLanes * kLanes * kTaps + index % kLanes;
      MTU_UNROLL for (int tap = 0; tap < kTaps; ++tap) {
        to[tap * kLanes] = filter.tap(tap / kSize, tap % kSize)[from];
      }
    });
    transform_taps(packed.get());
  }

  // Every vector is first transformed down the taps' columns, so that only one row of points is
  // written at once.
  void transform_taps(const float* taps) {
    const Index count = packing_.size();
    const Scratch halfway(kRows * kSize * count);
    for (Index at = 0; at < count; at += kLanes, taps += kSize * kSize * kLanes) {
      for (int x = 0; x < kSize; ++x) {
        Vec line[kSize], points[kRows];
        MTU_UNROLL for (int y = 0; y < kSize; ++y) line[y] = load(taps + (y * kSize + x) * kLanes);
        evaluate<true>(line, points);
        MTU_UNROLL for (int y = 0; y < kRows; ++y) {
          store(halfway.get() + (y * count + at) * kSize + x * kLanes, points[y]);
        }
      }
    }
    const float* from = halfway.get();
    for (int y = 0; y < kRows; ++y) {
      float* out = weights_.get() + y * kColumns * count;
      for (Index at = 0; at < count; at += kLanes, from += kSize * kLanes) {
        Vec line[kSize], points[kColumns];
        MTU_UNROLL for (int x = 0; x < kSize; ++x) line[x] = load(from + x * kLanes);
        evaluate<true>(line, points);
        MTU_UNROLL for (int x = 0; x < kColumns; ++x) store(out + x * count + at, points[x]);
      }
    }
  }

  // Each tile is turned to words at once, while its floats are still in the nearest cache.
  void to_word_points(const TileBlock& block, const std::vector<View>& sources,
                      const BlockPoints& out) const {
    const int width = std::max(point_width(sources), 2 * words_->word_width());
    const Scratch floats(Tile::kPoints * width);
    words_->clear_padding(floats.get(), width);
    ToPoints<Tile, kRows, kColumns>::run(
        sources, block, padding_, {floats.get(), 0, width, input_scales_.data()},
        [&](int tile) { words_->convert(floats.get(), width, out.at(tile)); });
  }

  // Reads ahead this block's results and the next one's input. Odd phases share the even ones'
  // cache lines.
  void list_reading(const TileBlock& block, const TileBlock& next, const std::vector<View>& sources,
                    const std::vector<Target>& targets, ReadAhead& ahead) const {
    constexpr int kViewStep = kSize == 2 ? 2 : 1;
    for (const Run& run : block) {
      for (size_t i = 0; i < targets.size(); i += kViewStep) {
        ahead.add(targets[i].skip, run.image, block.window(run, Tile::kOutput));
        ahead.add(targets[i].view, run.image, block.window(run, Tile::kOutput));
      }
    }
    for (const Run& run : next) {
      for (size_t i = 0; i < sources.size(); i += kViewStep) {
        ahead.add(sources[i], run.image, next.window(run, Tile::kInput, padding_));
      }
    }
    ahead.spread_over((kRows - 1) * kColumns * packing_.fetches(block.tiles));
  }

  void run_block(const TileBlock& block, const std::vector<View>& sources,
                 const std::vector<Target>& targets, int in_width, int out_width,
                 ReadAhead& ahead) const {
    // Each product replaces points before its own, which halves the memory. The units of
    // words come last.
    const int lead = out_width + (Tile::kPoints - 1) * std::max(out_width - in_width, 0);
    const Index stride = odd_lines(lead + Tile::kPoints * (in_width + words_.has_value()));
    const Scratch memory(round_up(block.tiles, kRowMultiple) * stride);
    const float* scales = words_ ? output_scales_.data() : nullptr;
    const BlockPoints products{memory.get(), stride, out_width, scales};
    const BlockPoints points{memory.get() + lead, stride, in_width};
    if (words_) {
      to_word_points(block, sources, points);
    } else {
      ToPoints<Tile, kRows, kColumns>::run(sources, block, padding_, points);
    }
    const float* weights = weights_.get();
    for (int point = 0; point < Tile::kPoints; ++point, weights += packing_.size()) {
      packing_.multiply(points.at(0, point), stride, 0, block.tiles, weights, products.at(0, point),
                        stride, ahead, {points.at(0, Tile::kPoints) + point, stride});
    }
    FromPoints<Tile>::run(products, block, targets);
  }

  int padding_;
  Packing packing_;
  Floats weights_;
  std::optional<WordPoints<Tile::kPoints>> words_;   // if the products are of words
  std::vector<float> input_scales_, output_scales_;  // likewise
};

// See Note [Tiles and rounding].
inline std::unique_ptr<Convolution> make_winograd(const Filter& filter, Rounding rounding) {
  // With few channels, turning them into words would cost more than it saves.
  const bool words =
      rounding == Rounding::kWords && filter.inputs >= 12 && filter.outputs >= kLeastChannels;
  const Operands kind = words ? Operands::kWords : Operands::kFloats;
  if (filter.size == 2) return std::make_unique<Winograd<Tile<2, 8, 8>>>(filter, kind);
  // Only a wide layer saves more in products than its longer transforms cost.
  const bool wide = std::min(filter.inputs, filter.outputs) >= 40;
  if (filter.size == 3 && wide && rounding == Rounding::kCoarse) {
    return std::make_unique<Winograd<Tile<3, 12, 12>>>(filter, kind);
  }
  if (filter.size == 3) return std::make_unique<Winograd<Tile<3, 8, 8>>>(filter, kind);
  if (words) return std::make_unique<Winograd<Tile<5, 10, 10>>>(filter, kind);
  if (rounding == Rounding::kFine) return std::make_unique<Winograd<Tile<5, 8, 10>>>(filter, kind);
  return std::make_unique<Winograd<Tile<5, 12, 12>>>(filter, kind);
}

}  // namespace
}  // namespace mtu::cpu
