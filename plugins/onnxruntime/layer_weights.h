// A layer's weights as the CPU kernels want them: FP32, with at least eight channels a tensor.
#pragma once

#include <vector>

#include "kernel.h"

namespace mtu::ort {

struct LayerWeights {
  std::vector<float> weights, bias;
  int outputs, inputs, size;
  int true_outputs, true_inputs;  // of one tensor, before padding

  cpu::Filter filter() const { return cpu::Filter::dense(weights.data(), outputs, inputs, size); }
};

// `sources` channels-last tensors are concatenated. With none, the layer reads frames.
LayerWeights convolution_weights(const Tensor& weights, const Tensor& bias, int size, int sources,
                                 bool pad_outputs);

// A transposed 4x4 convolution of stride 2, as a 3x3 one that makes the output's four phases.
LayerWeights phase_weights(const Tensor& weights, const Tensor& bias);

}  // namespace mtu::ort
