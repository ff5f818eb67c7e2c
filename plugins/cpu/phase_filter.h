// A filter of stride 2, padded by one, as a 2x2 filter on phases. See Note [Phases].
#pragma once

#include "tensor.h"

namespace mtu::cpu {

class PhaseFilter {
 public:
  // The filter `strided` must be 3x3 or 4x4.
  PhaseFilter(const Filter& strided, bool transposed)
      : transposed_(transposed),
        values_(size_t{16} * strided.inputs * strided.outputs),
        filter(Filter::by_tap(values_.data(), strided.outputs * (transposed ? 4 : 1),
                              strided.inputs * (transposed ? 1 : 4), 2, transposed)) {
    for_weights([&](Index here, Index there) { values_[here] = strided.data[there]; }, strided);
  }
  PhaseFilter(const PhaseFilter&) = delete;

  // Calls pair(index here, index there) for each weight of a strided filter in any order.
  template <typename Pair>
  void for_weights(Pair pair, const Filter& order) const {
    for (int y = 0; y < order.size; ++y) {
      for (int x = 0; x < order.size; ++x) {
        const int corner = y % 2 * 2 + x % 2;
        const Index here =
            transposed_
                ? filter.tap(1 - y / 2, 1 - x / 2) - filter.data + corner * order.outputs
                : filter.tap(y / 2, x / 2) - filter.data + corner * order.inputs * filter.outputs;
        const Index there = order.tap(y, x) - order.data;
        for (Index input = 0; input < order.inputs; ++input) {
          for (Index output = 0; output < order.outputs; ++output) {
            pair(here + input * filter.outputs + output,
                 there + input * order.input_stride + output * order.output_stride);
          }
        }
      }
    }
  }

 private:
  bool transposed_;
  std::vector<float> values_;

 public:
  const Filter filter;
};

}  // namespace mtu::cpu
