// A filter whose inputs weigh alike, and whose outputs do too.
//
// The channels of a row of words share one unit (see Note [Words]). A network may carry a channel
// at any scale, and make up for it in the next weights. Unless that is undone, a large channel
// would round the small ones away.
#pragma once

#include <cmath>

#include "tensor.h"

namespace mtu::cpu {

// Scale the inputs, apply `filter`, and scale the outputs: that equals the given filter.
class BalancedFilter {
  std::vector<float> values_;

 public:
  const Filter filter;
  std::vector<float> input_scales, output_scales;

  explicit BalancedFilter(const Filter& given)
      : values_(Index{given.size} * given.size * given.inputs * given.outputs),
        filter(
            Filter::by_tap(values_.data(), given.outputs, given.inputs, given.size, given.padding)),
        input_scales(given.inputs, 1),
        output_scales(given.outputs, 1) {
    for_weights([&](float& weight, int tap, int input, int output) {
      const float* from = given.tap(tap / given.size, tap % given.size);
      weight = from[input * given.input_stride + output * given.output_stride];
    });
    // Each side's lengths depend on the other's scales, so they take turns.
    for (const bool of_inputs : {false, true, false, true}) normalise(of_inputs);
  }
  BalancedFilter(const BalancedFilter&) = delete;

 private:
  template <typename Visit>
  void for_weights(Visit visit) {
    float* weight = values_.data();
    for (int tap = 0; tap < filter.size * filter.size; ++tap) {
      for (int input = 0; input < filter.inputs; ++input) {
        for (int output = 0; output < filter.outputs; ++output)
          visit(*weight++, tap, input, output);
      }
    }
  }

  // A channel with no weights gets a scale of zero.
  void normalise(bool of_inputs) {
    std::vector<float>& scales = of_inputs ? input_scales : output_scales;
    std::vector<float> lengths(scales.size());
    for_weights([&](float weight, int, int input, int output) {
      lengths[of_inputs ? input : output] += weight * weight;
    });
    for (size_t i = 0; i < scales.size(); ++i) scales[i] *= lengths[i] = std::sqrt(lengths[i]);
    for_weights([&](float& weight, int, int input, int output) {
      if (const float length = lengths[of_inputs ? input : output]) weight /= length;
    });
  }
};

}  // namespace mtu::cpu
