// A deserialised plan, and an execution context at one size, as in mtu_runtime/_tensorrt/plan.py.
#pragma once

#include <NvInferRuntime.h>

#include <array>
#include <functional>
#include <memory>
#include <mutex>
#include <set>

#include "cuda_support.h"

namespace mtu::gpu {

using Size = std::array<int64_t, 2>;  // height and width

// What TensorRT has logged as errors since the last call.
std::string take_errors();
bool tells_of_no_memory(const std::string& errors);
// Throws what TensorRT has logged, unless its call succeeded.
void require(bool succeeded);

// Made and destroyed while `context` is current. It outlives its executions.
class Plan {
 public:
  Plan(const Context& context, std::unique_ptr<nvinfer1::ICudaEngine> engine);
  Size least() const { return frame_size(nvinfer1::OptProfileSelector::kMIN); }
  Size most() const { return frame_size(nvinfer1::OptProfileSelector::kMAX); }

  const Context& context;
  const std::unique_ptr<nvinfer1::ICudaEngine> engine;

 private:
  friend class Execution;
  Size frame_size(nvinfer1::OptProfileSelector which) const;

#ifdef TRT_MAJOR_RTX
  std::unique_ptr<nvinfer1::IRuntimeCache> kernels_;
#endif
  // See Note [Specialising] in mtu_runtime/_tensorrt/specialising.py.
  std::mutex mutex_;
  std::set<Size> compiled_;
  const std::shared_ptr<char> executions_ = std::make_shared<char>();  // each holds a copy
};

// Made, used and destroyed while the plan's context is current.
class Execution {
 public:
  Execution(Plan& plan, Size size);
  size_t tensor_bytes(const char* name) const;
  // If kernels are to be compiled for this size, has `trial` enqueue once.
  void specialise(const std::function<void()>& trial);
  bool can_capture() const { return specialised_; }
  nvinfer1::IExecutionContext& context() const { return *context_; }

 private:
  nvinfer1::IExecutionContext* make_context();
  void set_shapes();

  Plan& plan_;
  const Size size_;
  std::shared_ptr<char> counted_;
  bool specialised_ = true, needs_trial_ = false;
  Memory scratch_;
#ifdef TRT_MAJOR_RTX
  std::unique_ptr<nvinfer1::IRuntimeConfig> config_;
#endif
  std::unique_ptr<nvinfer1::IExecutionContext> context_;
};

}  // namespace mtu::gpu
