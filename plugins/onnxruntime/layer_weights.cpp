#include "layer_weights.h"

#include <algorithm>

#include "cpu/simd.h"

namespace mtu::ort {
namespace {

int padded(int channels) { return std::max(channels, cpu::kLanes); }

std::vector<float> checked_bias(const Tensor& bias, int outputs) {
  require(bias.shape == std::vector<int64_t>{outputs});
  std::vector<float> values = bias.floats();
  values.resize(padded(outputs));
  return values;
}

}  // namespace

LayerWeights convolution_weights(const Tensor& weights, const Tensor& bias, int size, int sources,
                                 bool pad_outputs) {
  const std::vector<int64_t>& shape = weights.shape;
  const int groups = std::max(sources, 1), taps = size * size;
  require(shape.size() == 4 && shape[1] % groups == 0 && shape[2] == size && shape[3] == size);
  const int outputs = static_cast<int>(shape[0]), each = static_cast<int>(shape[1]) / groups;
  const int each_padded = sources ? padded(each) : each;
  LayerWeights layer{{},
                     checked_bias(bias, outputs),
                     pad_outputs ? padded(outputs) : outputs,
                     groups * each_padded,
                     size,
                     outputs,
                     each};
  layer.weights.resize(size_t{1} * layer.outputs * layer.inputs * taps);
  const std::vector<float> values = weights.floats();
  for (cpu::Index part = 0; part < outputs * groups; ++part) {
    std::copy_n(&values[part * each * taps], each * taps,
                &layer.weights[part * each_padded * taps]);
  }
  return layer;
}

LayerWeights phase_weights(const Tensor& weights, const Tensor& bias) {
  const std::vector<int64_t>& shape = weights.shape;
  require(shape.size() == 4 && shape[2] == 4 && shape[3] == 4);
  const int inputs = static_cast<int>(shape[0]), outputs = static_cast<int>(shape[1]);
  LayerWeights layer{
      {}, checked_bias(bias, outputs), 4 * padded(outputs), padded(inputs), 3, outputs, inputs};
  layer.weights.resize(size_t{9} * layer.outputs * layer.inputs);
  const std::vector<float> values = weights.floats();
  const float* value = values.data();
  for (int input = 0; input < inputs; ++input) {
    for (int output = 0; output < outputs; ++output) {
      for (int y = 0; y < 4; ++y) {
        for (int x = 0; x < 4; ++x) {
          // Tap k sends input pixel i to output pixel 2i + k - 1.
          const int phase = (y + 1) % 2 * 2 + (x + 1) % 2, tap = (4 - y) / 2 * 3 + (4 - x) / 2;
          const cpu::Index row = phase * padded(outputs) + output;
          layer.weights[(row * layer.inputs + input) * 9 + tap] = *value++;
        }
      }
    }
  }
  return layer;
}

}  // namespace mtu::ort
