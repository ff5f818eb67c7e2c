// A convolution as a plain matrix product, for a stride too long for Winograd's method to repay.
#pragma once

#include "layout.h"
#include "word_matrix.h"

namespace mtu::cpu {
namespace {

// The filter's rows are the runs of the product, since pixels lie side by side in memory. A word
// takes its halves from two rows.
class Direct : public StridedConvolution {
 public:
  Direct(const Filter& filter, const float* bias, int stride, Operands kind)
      : size_(filter.size),
        padding_(filter.padding),
        stride_(stride),
        inputs_(filter.inputs),
        has_words_(kind == Operands::kWords),
        packing_(has_words_ ? divide_up(size_, 2) : size_, size_ * inputs_, filter.outputs, kind),
        weights_(packing_.size()),
        bias_(bias, bias + filter.outputs) {
    bias_.resize(round_up(std::max(filter.outputs, kLeastChannels), kLanes));
    const auto weight = [&](int y, int k, int output) {
      const Index at = k % inputs_ * filter.input_stride + output * filter.output_stride;
      return y < size_ ? filter.tap(y, k / inputs_)[at] : 0;
    };
    if (has_words_) {
      weight_unit_ = pack_as_words(
          packing_, weights_.get(),
          [&](int run, int k, int half, int output) { return weight(2 * run + half, k, output); });
      return;
    }
    std::fill_n(weights_.get(), weights_.size(), 0.f);
    packing_.for_weights(
        [&](Index at, int y, int k, int output) { weights_.get()[at] = weight(y, k, output); });
  }

  Area reach(Area area) const override {
    return {area.top * stride_ - padding_, area.left * stride_ - padding_,
            (area.bottom - 1) * stride_ - padding_ + size_,
            (area.right - 1) * stride_ - padding_ + size_};
  }

  void run(const std::vector<View>& terms, const Planes& to, Area area) const override {
    const int outputs = static_cast<int>(bias_.size());
    const int count = round_up(area.width(), kRowMultiple);
    const Index row = odd_lines(((count - 1) * stride_ + size_) * inputs_);
    const Scratch band(size_ * row), result(Index{count} * outputs);
    for (int y = area.top; y < area.bottom; ++y) {
      const Area line{y, area.left, y + 1, area.right}, read = reach(line);
      ReadAhead ahead;
      clear_around(read.within(terms[0].area), read, band.get(), row);
      for (const View& term : terms) {
        const Area known = read.within(term.area);
        for (int i = known.top; i < known.bottom; ++i) {
          float* sums = band.get() + (i - read.top) * row + (known.left - read.left) * inputs_;
          char* pixels = term.at(i, known.left);
          const int floats = known.width() * inputs_;
          const bool first = &term == &terms[0];
          term.half ? add(as<Half>(pixels), floats, first, sums)
                    : add(as<float>(pixels), floats, first, sums);
        }
        ahead.add(term, 0, reach({y + 1, area.left, y + 2, area.right}));
      }
      const float unit = has_words_ ? weight_unit_ * to_words(band.get(), row) : 1;
      ahead.spread_over(packing_.fetches(count));
      packing_.multiply(band.get(), stride_ * inputs_, row, count, weights_.get(), result.get(),
                        outputs, ahead, {&unit});
      for (float* sums = result.get(); sums < result.get() + count * outputs; sums += outputs) {
        for (int c = 0; c < outputs; c += kLanes) {
          store(sums + c, at_least(load(sums + c) + load(&bias_[c]), Vec{}));
        }
      }
      deinterleave(View::dense(result.get(), false, outputs, line), to);
    }
  }

 private:
  template <typename Element>
  static void add(const Element* from, int count, bool first, float* to) {
    for (int i = 0; i < count; i += kLanes) {
      const Vec before = first ? Vec{} : load_up_to(to + i, count - i);
      store_up_to(to + i, before + load_up_to(from + i, count - i), count - i);
    }
  }

  // Zeroes the part of the band that the first term will not fill.
  void clear_around(Area known, Area read, float* band, Index row) const {
    for (int y = read.top; y < read.bottom; ++y, band += row) {
      const bool filled = known.holds(y, known.left);
      if (filled) std::fill_n(band, (known.left - read.left) * inputs_, 0.f);
      std::fill(band + (filled ? (known.right - read.left) * inputs_ : 0), band + row, 0.f);
    }
  }

  // Turns the band's rows into words where they lie, and returns their unit. Neighbouring windows
  // share pixels, so all take one unit: that of a window full of the band's longest column.
  float to_words(float* band, Index row) const {
    Vec longest = splat(kLeastSquares), total = {};
    for (Index at = 0; at < row; at += kLanes) {
      Vec squares = {};
      for (int y = 0; y < size_; ++y) {
        const Vec values = load(band + y * row + at);
        squares += values * values;
      }
      longest = at_least(squares, longest), total += squares;
    }
    unfold<kLanes, 1>(&total);
    if (std::isnan(total[0])) return total[0];  // which integers cannot hold
    const float unit = std::sqrt(greatest(longest)[0] * packing_.depth()) / kRowLength;
    const float scale = 1 / unit;
    for (int y = 0; y < size_; y += 2) {
      for (Index at = 0; at < row; at += kLanes) {
        const Vec high = y + 1 < size_ ? load(band + (y + 1) * row + at) : Vec{};
        store(band + y / 2 * row + at, as_words(load(band + y * row + at) * scale, high * scale));
      }
    }
    return unit;
  }

  int size_, padding_, stride_, inputs_;
  bool has_words_;
  float weight_unit_ = 1;
  Packing packing_;
  Floats weights_;
  std::vector<float> bias_;
};

inline std::unique_ptr<StridedConvolution> make_direct(const Filter& filter, const float* bias,
                                                       int stride, Rounding rounding) {
  return std::make_unique<Direct>(filter, bias, stride, operands_for(rounding));
}

}  // namespace
}  // namespace mtu::cpu
