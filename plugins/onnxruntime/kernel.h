// What an operator sees of ONNX Runtime.
//
// Note [Two layouts]
// In the ONNX file every tensor is 1xCxHxW. When our convolutions replace its functions, the
// tensors that pass between them are HxWxC instead, with C raised to eight if it is less. The
// rank tells them apart, and the graph's own inputs and outputs keep their declared form.
#pragma once

#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "api.h"
#include "cpu/tensor.h"

namespace mtu::ort {

// Guards the kernels against a file that mtu-export did not write.
inline void require(bool holds) {
  if (!holds) throw Failure("A tensor of an MTU operator has the wrong shape. Export it again.");
}

struct Tensor {
  void* data;
  Type type;
  std::vector<int64_t> shape;

  Tensor(const Api& api, const OrtValue* value);

  bool channels_last() const { return shape.size() == 3; }
  int channels() const;
  cpu::Grid grid() const;
  // Each of these refuses a tensor of another layout or size.
  cpu::View view(cpu::Grid grid, int channels) const;
  cpu::Planes planes(cpu::Grid grid, int channels) const;
  bool flag() const;
  std::vector<float> floats() const;
};

class Call {
 public:
  Call(const Api& api, OrtKernelContext* context) : api_(api), context_(context) {}

  Tensor input(int index) const;
  cpu::View output_view(int index, cpu::Grid grid, int channels) const;
  cpu::Planes output_planes(int index, cpu::Grid grid, int channels) const;
  cpu::Parallel parallel() const;

 private:
  Tensor output(int index, const std::vector<int64_t>& shape) const;

  const Api& api_;
  OrtKernelContext* context_;
};

// Many threads call an operator at once, so it keeps nothing between calls.
using Kernel = std::function<void(const Call&)>;
using Constants = std::function<Tensor(int input)>;

struct Definition {
  const char* name;
  std::vector<Type> inputs, outputs;
  std::function<Kernel(const Constants&)> create;
  bool overwrites_second_input = false;  // with its first output, where ONNX Runtime can do that
};

std::vector<Definition> matching_operators();
std::vector<Definition> convolution_operators();
std::vector<Definition> fused_operators();

// `base` must offer kApiVersion.
void add_operators(const OrtApiBase* base, OrtSessionOptions* options);

}  // namespace mtu::ort
