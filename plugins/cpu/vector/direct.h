// A convolution as a plain matrix product, for a stride too long for Winograd's method to repay.
#pragma once

#include "layout.h"
#include "packed_matrix.h"

namespace mtu::cpu {
namespace {

class Direct : public StridedConvolution {
 public:
  Direct(const Filter& filter, const float* bias, int stride)
      : size_(filter.size),
        padding_(filter.padding),
        stride_(stride),
        inputs_(filter.inputs),
        packing_(size_, size_ * inputs_, filter.outputs),  // as the pixels lie in memory
        weights_(packing_.size()),
        bias_(bias, bias + filter.outputs) {
    bias_.resize(round_up(std::max(filter.outputs, kLeastChannels), kLanes));
    std::fill_n(weights_.get(), weights_.size(), 0.f);
    packing_.for_weights([&](Index index, int y, int k, int output) {
      const float* tap = filter.tap(y, k / inputs_);
      weights_.get()[index] =
          tap[k % inputs_ * filter.input_stride + output * filter.output_stride];
    });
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
      std::fill_n(band.get(), size_ * row, 0.f);
      ReadAhead ahead;
      for (const View& term : terms) {
        const Area known = read.within(term.area);
        for (int i = known.top; i < known.bottom; ++i) {
          float* sums = band.get() + (i - read.top) * row + (known.left - read.left) * inputs_;
          char* pixels = term.at(i, known.left);
          term.half ? add(as<Half>(pixels), known.width() * inputs_, sums)
                    : add(as<float>(pixels), known.width() * inputs_, sums);
        }
        ahead.add(term, 0, reach({y + 1, area.left, y + 2, area.right}));
      }
      ahead.spread_over(packing_.fetches(count));
      packing_.multiply(band.get(), stride_ * inputs_, row, count, weights_.get(), result.get(),
                        outputs, ahead);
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
  static void add(const Element* from, int count, float* to) {
    for (int i = 0; i < count; i += kLanes) {
      store_up_to(to + i, load_up_to(to + i, count - i) + load_up_to(from + i, count - i),
                  count - i);
    }
  }

  int size_, padding_, stride_, inputs_;
  Packing packing_;
  Floats weights_;
  std::vector<float> bias_;
};

inline std::unique_ptr<StridedConvolution> make_direct(const Filter& filter, const float* bias,
                                                       int stride) {
  return std::make_unique<Direct>(filter, bias, stride);
}

}  // namespace
}  // namespace mtu::cpu
