// A deserialised plan, and an execution context at one size, as in mtu_runtime/_tensorrt/plan.py.
#pragma once

#include <NvInferRuntime.h>

#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <set>

#include "cuda_support.h"

namespace mtu::gpu {

// What TensorRT has logged as errors since the last call.
std::string take_errors();
// Throws what TensorRT has logged, unless its call succeeded.
void require(bool succeeded);

// A value of the plan's metadata, which is its network's name: a line of KEY=VALUE for each.
std::optional<std::string> metadata(const nvinfer1::ICudaEngine& engine, const char* key);

// Make and destroy it while `context` is current. It must outlive its executions.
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
  // Each execution holds a copy, so the use count tells how many there are.
  const std::shared_ptr<char> executions_ = std::make_shared<char>();
};

// Make, use and destroy it while the plan's context is current.
class Execution {
 public:
  Execution(Plan& plan, Size size);
  size_t tensor_bytes(const char* name) const;
  // If kernels are to be compiled for this size, has `trial` enqueue once.
  void specialise(const std::function<void()>& trial);
  bool can_capture(cudaStream_t stream) const;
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
