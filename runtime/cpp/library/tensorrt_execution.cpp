#include "tensorrt_execution.h"

#include <algorithm>
#include <sstream>

#include "backend.h"
#include "shared/matching_geometry.h"

namespace mtu::gpu {
namespace {

using namespace nvinfer1;

// In a plan with this key, each FP16 input is declared as H×W×C.
constexpr char kChannelsLastInputs[] = "mtu.channels_last_inputs";
constexpr auto kOwnMemory = ExecutionContextAllocationStrategy::kUSER_MANAGED;

Dims bound(const ICudaEngine& engine, const char* input, OptProfileSelector which) {
  const Dims shape = engine.getTensorShape(input);
  const bool dynamic = std::count(shape.d, shape.d + shape.nbDims, -1);
  return dynamic ? engine.getProfileShape(input, 0, which) : shape;
}

}  // namespace

void require(bool succeeded) {
  if (!succeeded) refuse_step(take_errors());
}

std::optional<std::string> metadata(const ICudaEngine& engine, const char* key) {
  std::istringstream lines(engine.getName());
  for (std::string name, value; std::getline(lines, name, '=') && std::getline(lines, value);) {
    if (name == key) return value;
  }
  return std::nullopt;
}

Plan::Plan(const Context& home, std::unique_ptr<ICudaEngine> loaded)
    : context(home), engine(std::move(loaded)) {}

Size Plan::frame_size(OptProfileSelector which) const {
  const Dims shape = bound(*engine, kFrameInputs[0], which);
  return {shape.d[2], shape.d[3]};
}

Execution::Execution(Plan& plan, Size size) : plan_(plan), size_(size) {
  context_.reset(make_context());
  require(context_ != nullptr);
  set_shapes();
  const size_t bytes = context_->updateDeviceMemorySizeForShapes();
  scratch_ = make<Memory>(cudaMalloc, std::max<size_t>(bytes, 1));
  context_->setDeviceMemoryV2(scratch_.get(), bytes);
}

#ifdef TRT_MAJOR_RTX
IExecutionContext* Execution::make_context() {
  using Strategy = DynamicShapesKernelSpecializationStrategy;
  config_.reset(plan_.engine->createRuntimeConfig());
  require(config_ != nullptr);
  {
    const std::lock_guard lock(plan_.mutex_);
    const bool alone = plan_.executions_.use_count() == 1, compiled = plan_.compiled_.count(size_);
    counted_ = plan_.executions_;
    specialised_ = alone || compiled || plan_.least() == plan_.most();
    needs_trial_ = specialised_ && !compiled;
    if (!plan_.kernels_) plan_.kernels_.reset(config_->createRuntimeCache());
    require(plan_.kernels_ && config_->setRuntimeCache(*plan_.kernels_));
  }
  config_->setExecutionContextAllocationStrategy(kOwnMemory);
  config_->setDynamicShapesKernelSpecializationStrategy(specialised_ ? Strategy::kEAGER
                                                                     : Strategy::kLAZY);
  return plan_.engine->createExecutionContext(config_.get());
}

bool Execution::can_capture(cudaStream_t stream) const {
  return specialised_ && context_->isStreamCapturable(stream);
}
#else
IExecutionContext* Execution::make_context() {
  return plan_.engine->createExecutionContext(kOwnMemory);
}

bool Execution::can_capture(cudaStream_t) const { return true; }
#endif

void Execution::set_shapes() {
  const ICudaEngine& engine = *plan_.engine;
  const bool turned = metadata(engine, kChannelsLastInputs).has_value();
  for (int i = 0; i < engine.getNbIOTensors(); ++i) {
    const char* name = engine.getIOTensorName(i);
    if (engine.getTensorIOMode(name) != TensorIOMode::kINPUT) continue;
    Dims shape = bound(engine, name, OptProfileSelector::kMAX);
    if (shape.nbDims != 4) continue;
    int64_t* sides =
        shape.d + (turned && engine.getTensorDataType(name) == DataType::kHALF ? 1 : 2);
    const int scale = sides[0] == plan_.most()[0] ? 1 : kCell;
    sides[0] = size_[0] / scale, sides[1] = size_[1] / scale;
    require(context_->setInputShape(name, shape));
  }
}

size_t Execution::tensor_bytes(const char* name) const {
  const Dims shape = context_->getTensorShape(name);
  const int64_t group = plan_.engine->getTensorFormat(name) == TensorFormat::kHWC8 ? 8 : 1;
  const int64_t channels = (shape.d[1] + group - 1) / group * group;
  return channels * shape.d[2] * shape.d[3] *
         (plan_.engine->getTensorDataType(name) == DataType::kHALF ? 2 : 4);
}

void Execution::specialise(const std::function<void()>& trial) {
  if (!needs_trial_) return;
  trial();
  const std::lock_guard lock(plan_.mutex_);
  plan_.compiled_.insert(size_);
}

}  // namespace mtu::gpu
