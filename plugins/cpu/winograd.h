// 3x3 and 5x5 convolutions of stride 1 by Winograd's method. Needs AVX2.
//
// Several sources make a concatenation. The four phases of one tensor as targets make a transposed
// convolution of stride 2, and as sources a strided one.
#pragma once

#include <vector>

#include "packed_matrix.h"
#include "tensor.h"

namespace mtu::cpu {

// Receives relu(sum + bias) + skip, where the bias and the skip may be absent.
struct Target {
  View view;
  const float* bias = nullptr;
  bool relu = false;
  View skip = {};
};

class Winograd {
 public:
  explicit Winograd(const Filter& filter);
  void run(Grid grid, const std::vector<View>& sources, const std::vector<Target>& targets,
           const Parallel& parallel) const;

 private:
  int size_;
  Packing packing_;
  Floats weights_;
};

}  // namespace mtu::cpu
