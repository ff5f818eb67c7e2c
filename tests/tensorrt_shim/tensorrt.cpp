// TensorRT's runtime classes, behind their real headers. Each object stands for one in
// tests/support/fake_tensorrt.py. The Unused classes are made from the headers, and abort.

#include <NvInferRuntime.h>

#include <algorithm>
#include <cassert>
#include <cstring>
#include <memory>
#include <vector>

#include "backend.h"
#include "bridge.h"
#include "tensorrt/plugin.h"
#include "unused_methods.h"

namespace {

using namespace nvinfer1;

// Owns a Python object. Its parent must outlive it, as TensorRT demands.
class Twin {
 public:
  Twin(int64_t handle, const Twin* parent) : handle_(handle), parent_(parent) {
    if (parent_) ++parent_->children_;
  }
  ~Twin() {
    assert(!children_);
    if (parent_) --parent_->children_;
    bridge::call("destroy", handle_);
  }

  template <typename Result, typename... Arguments>
  Result ask(const char* method, Arguments... arguments) const {
    return (Result)bridge::call(method, handle_, arguments...);
  }

  template <typename... Arguments>
  Dims ask_shape(const char* method, Arguments... arguments) const {
    Dims shape{};
    shape.nbDims = ask<int>(method, shape.d, arguments...);
    return shape;
  }

  int64_t handle() const { return handle_; }

 private:
  const int64_t handle_;
  const Twin* const parent_;
  mutable int children_ = 0;
};

// The public class, whose inline methods call the implementation through mImpl.
template <typename Interface, typename Implementation>
struct Public final : Interface {
  template <typename... Arguments>
  explicit Public(Arguments... arguments) : own(arguments...) {
    this->mImpl = &own;
  }
  Implementation own;
};

template <typename Interface, typename Implementation>
Interface* made(int64_t handle, const Twin* parent) {
  return handle ? new Public<Interface, Implementation>(handle, parent) : nullptr;
}

struct Context : UnusedVExecutionContext, Twin {
  using Twin::Twin;
  bool setInputShape(const char* name, const Dims& shape) noexcept override {
    return ask<bool>("set_input_shape", name, shape.d, shape.nbDims);
  }
  Dims getTensorShape(const char* name) const noexcept override {
    return ask_shape("get_tensor_shape", name);
  }
  size_t updateDeviceMemorySizeForShapes() noexcept override {
    return ask<size_t>("update_device_memory_size_for_shapes");
  }
  void setDeviceMemoryV2(void* memory, int64_t size) noexcept override {
    ask<void>("set_device_memory", memory, size);
  }
  bool setTensorAddress(const char* name, void* address) noexcept override {
    return ask<bool>("set_tensor_address", name, address);
  }
  bool enqueueV3(cudaStream_t stream) noexcept override {
    return ask<bool>("execute_async_v3", stream);
  }
#ifdef TRT_MAJOR_RTX
  bool isStreamCapturable(cudaStream_t stream) const noexcept override {
    return ask<bool>("is_stream_capturable", stream);
  }
#endif
};

#ifdef TRT_MAJOR_RTX
struct Cache : IRuntimeCache, Twin {
  using Twin::Twin;
};

struct Config : UnusedVRuntimeConfig, Twin {
  using Twin::Twin;
  IRuntimeCache* createRuntimeCache() const noexcept override {
    return new Cache(ask<int64_t>("create_runtime_cache"), nullptr);
  }
  bool setRuntimeCache(const IRuntimeCache& cache) noexcept override {
    return ask<bool>("set_runtime_cache", static_cast<const Cache&>(cache).handle());
  }
  void setExecutionContextAllocationStrategy(
      ExecutionContextAllocationStrategy strategy) noexcept override {
    ask<void>("set_execution_context_allocation_strategy", strategy);
  }
  void setDynamicShapesKernelSpecializationStrategy(
      DynamicShapesKernelSpecializationStrategy strategy) noexcept override {
    ask<void>("specialise", strategy);
  }
};
#endif

struct Engine : UnusedVCudaEngine, Twin {
  using Twin::Twin;
  const char* getName() const noexcept override { return ask<const char*>("name"); }
  int32_t getNbIOTensors() const noexcept override { return ask<int32_t>("num_io_tensors"); }
  const char* getIOTensorName(int32_t index) const noexcept override {
    return ask<const char*>("get_tensor_name", index);
  }
  TensorIOMode getTensorIOMode(const char* name) const noexcept override {
    return ask<TensorIOMode>("get_tensor_mode", name);
  }
  DataType getTensorDataType(const char* name) const noexcept override {
    return ask<DataType>("get_tensor_dtype", name);
  }
  TensorFormat getTensorFormat(const char* name) const noexcept override {
    return ask<TensorFormat>("get_tensor_format", name);
  }
  Dims getTensorShape(const char* name) const noexcept override {
    return ask_shape("get_tensor_shape", name);
  }
  Dims getProfileShape(const char* name, int32_t profile,
                       OptProfileSelector which) const noexcept override {
    return ask_shape("get_tensor_profile_shape", name, profile, which);
  }
  IExecutionContext* createExecutionContext(
      ExecutionContextAllocationStrategy strategy) noexcept override {
    return made<IExecutionContext, Context>(ask<int64_t>("context_by_strategy", strategy), this);
  }
#ifdef TRT_MAJOR_RTX
  IRuntimeConfig* createRuntimeConfig() noexcept override {
    return made<IRuntimeConfig, Config>(ask<int64_t>("create_runtime_config"), this);
  }
  IExecutionContext* createExecutionContextWithRuntimeConfig(
      IRuntimeConfig* config) noexcept override {
    const int64_t handle = static_cast<Public<IRuntimeConfig, Config>*>(config)->own.handle();
    return made<IExecutionContext, Context>(ask<int64_t>("context_by_config", handle), this);
  }
#endif
};

struct Runtime : UnusedVRuntime, Twin {
  using Twin::Twin;
  void setEngineHostCodeAllowed(bool) noexcept override {}
  void setTempfileControlFlags(TempfileControlFlags) noexcept override {}
  ICudaEngine* deserializeCudaEngine(const void* plan, size_t size) noexcept override {
    return made<ICudaEngine, Engine>(ask<int64_t>("deserialize_cuda_engine", plan, size), this);
  }
};

struct Registry : UnusedIPluginRegistry {
  bool registerCreator(IPluginCreatorInterface&, const char*) noexcept override { return true; }
};

}  // namespace

// The ONNX back end is left out of this build, since its operators take long to compile.
std::shared_ptr<mtu::Backend> mtu::load_onnx(const ModelSource&, const mtu_engine_options&) {
  __builtin_trap();
}

extern "C" {

int32_t getInferLibVersion() noexcept { return NV_TENSORRT_VERSION; }

IPluginRegistry* getPluginRegistry() noexcept {
  static Registry only;
  return &only;
}

void* createInferRuntime_INTERNAL(void* logger, int32_t) noexcept {
  return made<IRuntime, Runtime>(bridge::call("Runtime", logger), nullptr);
}

void stand_in_log(ILogger* logger, const char* message) {
  logger->log(ILogger::Severity::kERROR, message);
}

// Calls the C++ plugin as an engine would. `shapes` has four sides for each of its five inputs.
int stand_in_enqueue_plugin(const char* name, const int64_t (*shapes)[4], DataType type,
                            TensorFormat format, void* const* addresses, cudaStream_t stream,
                            void* (*allocate)(size_t)) {
  constexpr int kInputs = 5;
  std::unique_ptr<IPluginV3> plugin;
  for (IPluginCreatorInterface* known : mtu::tensorrt::creators()) {
    auto& creator = *static_cast<IPluginCreatorV3One*>(known);
    if (std::strcmp(creator.getPluginName(), name)) continue;
    plugin.reset(creator.createPlugin(name, creator.getFieldNames(), TensorRTPhase::kRUNTIME));
  }
  PluginTensorDesc inputs[kInputs];
  DynamicPluginTensorDesc ranges[kInputs];
  for (int i = 0; i < kInputs; ++i) {
    Dims shape{4, {}};
    std::copy_n(shapes[i], 4, shape.d);
    inputs[i] = {shape, type, format, 1};
    ranges[i] = {inputs[i], shape, shape, shape};
  }
  auto& building = *static_cast<IPluginV3OneBuild*>(
      plugin->getCapabilityInterface(PluginCapabilityType::kBUILD));
  auto& running = *static_cast<IPluginV3OneRuntime*>(
      plugin->getCapabilityInterface(PluginCapabilityType::kRUNTIME));
  void* workspace = allocate(building.getWorkspaceSize(ranges, kInputs, nullptr, 0));
  return running.onShapeChange(inputs, kInputs, nullptr, 0) ||
         running.enqueue(inputs, nullptr, addresses, addresses + kInputs, workspace, stream);
}
}
