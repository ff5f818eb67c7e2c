// The gradient of a Winograd convolution's weights. Needs AVX2.
#pragma once

#include <vector>

#include "cpu/tensor.h"

namespace mtu::cpu {

// Writes size x size x inputs x outputs floats.
void weight_gradient(Grid grid, int size, const std::vector<View>& sources,
                     const std::vector<View>& output_gradients, float* result);

}  // namespace mtu::cpu
