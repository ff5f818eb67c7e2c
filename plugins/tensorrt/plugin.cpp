#include "plugin.h"

#include <atomic>
#include <cstdio>
#include <cstring>
#include <new>

#include "launch.h"

namespace mtu::tensorrt {
namespace {

using namespace nvinfer1;

constexpr char kVersion[] = "1", kNamespace[] = "mtu";

// These are saved in the plan, so that a plan built for another geometry is refused rather than
// misread.
constexpr int32_t kGeometry[] = {kCell, kRadius, kWindow};
const PluginField kFields[] = {{"cell", &kGeometry[0], PluginFieldType::kINT32, 1},
                               {"radius", &kGeometry[1], PluginFieldType::kINT32, 1},
                               {"window", &kGeometry[2], PluginFieldType::kINT32, 1}};
const PluginFieldCollection kFieldCollection{3, kFields};

// The inputs are `images` floating-point tensors, then integer ones, of which `first` is the last.
struct Kind {
  const char* name;
  bool matches;
  int32_t inputs, images, detail, outputs;
  bool turned;  // its images are linear H×W×C; see mtu_runtime/_plan_building/channels_last.py

  int channel_axis() const { return turned ? 3 : 1; }
  int row_axis() const { return turned ? 1 : 2; }  // the columns' is the next
};
constexpr Kind kKinds[] = {{"CorrelationArgmaxWarp", true, 5, 4, 2, 2, false},
                           {"SharedWarp", false, 4, 2, 0, 1, false},
                           {"CorrelationArgmaxWarpChannelsLast", true, 5, 4, 2, 2, true},
                           {"SharedWarpChannelsLast", false, 4, 2, 0, 1, true}};

std::atomic<ILoggerFinder*> logger_finder{nullptr};

int32_t fail(const char* subject, const char* problem) noexcept {
  char message[256];
  std::snprintf(message, sizeof message, "%s: %s", subject, problem);
  ILoggerFinder* finder = logger_finder;
  if (ILogger* logger = finder ? finder->findLogger() : nullptr) {
    logger->log(ILogger::Severity::kERROR, message);
  } else {
    std::fprintf(stderr, "%s\n", message);
  }
  return -1;
}

class Plugin final : public IPluginV3,
                     public IPluginV3OneCore,
                     public IPluginV3OneBuild,
                     public IPluginV3OneRuntime {
 public:
  explicit Plugin(const Kind& kind) : kind_(kind) {}

  IPluginCapability* getCapabilityInterface(PluginCapabilityType type) noexcept override {
    if (type == PluginCapabilityType::kBUILD) return static_cast<IPluginV3OneBuild*>(this);
    if (type == PluginCapabilityType::kRUNTIME) return static_cast<IPluginV3OneRuntime*>(this);
    return static_cast<IPluginV3OneCore*>(this);
  }
  IPluginV3* clone() noexcept override { return new (std::nothrow) Plugin(kind_); }
  IPluginV3* attachToContext(IPluginResourceContext*) noexcept override { return clone(); }
  const char* getPluginName() const noexcept override { return kind_.name; }
  const char* getPluginVersion() const noexcept override { return kVersion; }
  const char* getPluginNamespace() const noexcept override { return kNamespace; }
  const PluginFieldCollection* getFieldsToSerialize() noexcept override {
    return &kFieldCollection;
  }
  int32_t getNbOutputs() const noexcept override { return kind_.outputs; }

  int32_t configurePlugin(const DynamicPluginTensorDesc*, int32_t, const DynamicPluginTensorDesc*,
                          int32_t) noexcept override {
    return 0;
  }

  int32_t getOutputDataTypes(DataType* types, int32_t, const DataType* input_types,
                             int32_t) const noexcept override {
    types[0] = input_types[0];
    if (kind_.matches) types[1] = DataType::kINT32;
    return 0;
  }

  int32_t getOutputShapes(const DimsExprs* inputs, int32_t count, const DimsExprs*, int32_t,
                          DimsExprs* outputs, int32_t, IExprBuilder& builder) noexcept override {
    if (count != kind_.inputs || inputs[0].nbDims != 4) return fail(kind_.name, "wrong inputs");
    outputs[0] = inputs[kind_.detail];
    if (kind_.matches) {
      outputs[1] = inputs[0];
      outputs[1].d[1] = builder.constant(2);
      for (int i : {0, 1}) outputs[1].d[2 + i] = inputs[0].d[kind_.row_axis() + i];
    }
    return 0;
  }

  bool supportsFormatCombination(int32_t position, const DynamicPluginTensorDesc* tensors, int32_t,
                                 int32_t) noexcept override {
    const PluginTensorDesc &tensor = tensors[position].desc, &leader = tensors[0].desc;
    const bool linear = tensor.format == TensorFormat::kLINEAR;
    if (position >= kind_.images && position != kind_.inputs) {
      return tensor.type == DataType::kINT32 && linear;
    }
    if (position > 0) return tensor.type == leader.type && tensor.format == leader.format;
    if (kind_.turned) return tensor.type == DataType::kHALF && linear;
    if (tensor.type == DataType::kHALF) return linear || tensor.format == TensorFormat::kHWC8;
    return tensor.type == DataType::kFLOAT && linear;
  }

  size_t getWorkspaceSize(const DynamicPluginTensorDesc* inputs, int32_t,
                          const DynamicPluginTensorDesc*, int32_t) const noexcept override {
    return cuda::workspace_bytes(sizes(inputs[0].desc, inputs[0].max, inputs[kind_.detail].max));
  }

  int32_t onShapeChange(const PluginTensorDesc* in, int32_t, const PluginTensorDesc*,
                        int32_t) noexcept override {
    const int64_t* size = in[kind_.detail].dims.d + kind_.row_axis();
    bool fits = in[kind_.detail].dims.d[0] == 1;
    for (int i = 0; i + 1 < kind_.inputs; ++i) {
      const bool turned = kind_.turned && i < kind_.images;
      const int64_t* sides = in[i].dims.d + (turned ? 1 : 2);
      const int scale = i == kind_.detail || i == kind_.detail + 1 ? 1 : kCell;
      fits &= sides[0] * scale == size[0] && sides[1] * scale == size[1];
      if (turned && sides[2] % 8) return fail(kind_.name, "give channels in multiples of eight");
    }
    return fits ? 0 : fail(kind_.name, "give one frame, with features a quarter of its size");
  }

  int32_t enqueue(const PluginTensorDesc* in, const PluginTensorDesc*, const void* const* inputs,
                  void* const* outputs, void* workspace, cudaStream_t stream) noexcept override {
    cuda::Operands operands = sizes(in[0], in[0].dims, in[kind_.detail].dims);
    if (kind_.matches) operands.features = inputs[0], operands.previous_features = inputs[1];
    operands.detail = inputs[kind_.detail];
    operands.previous_detail = inputs[kind_.detail + 1];
    operands.first = static_cast<const int*>(inputs[kind_.inputs - 1]);
    operands.warped = outputs[0];
    operands.displacement =
        static_cast<int*>(kind_.matches ? outputs[1] : const_cast<void*>(inputs[2]));
    operands.workspace = workspace;
    cuda::Launch launches[cuda::kMostLaunches];
    for (int i = 0, count = cuda::matching_launches(operands, launches); i < count; ++i) {
      const cudaError_t status = cuda::launch(launches[i], &operands, stream);
      if (status != cudaSuccess) return fail(kind_.name, cudaGetErrorString(status));
    }
    return 0;
  }

 private:
  cuda::Operands sizes(const PluginTensorDesc& leader, const Dims& first,
                       const Dims& detail) const {
    cuda::Operands operands{};
    operands.rows = static_cast<int>(detail.d[kind_.row_axis()] / kCell);
    operands.columns = static_cast<int>(detail.d[kind_.row_axis() + 1] / kCell);
    operands.feature_channels = kind_.matches ? static_cast<int>(first.d[kind_.channel_axis()]) : 0;
    operands.detail_channels = static_cast<int>(detail.d[kind_.channel_axis()]);
    operands.half = leader.type == DataType::kHALF;
    operands.channels_last = kind_.turned || leader.format == TensorFormat::kHWC8;
    return operands;
  }

  const Kind& kind_;
};

class Creator final : public IPluginCreatorV3One {
 public:
  explicit Creator(const Kind& kind) : kind_(kind) {}

  const char* getPluginName() const noexcept override { return kind_.name; }
  const char* getPluginVersion() const noexcept override { return kVersion; }
  const char* getPluginNamespace() const noexcept override { return kNamespace; }
  const PluginFieldCollection* getFieldNames() noexcept override { return &kFieldCollection; }

  IPluginV3* createPlugin(const char*, const PluginFieldCollection* given,
                          TensorRTPhase) noexcept override {
    for (int32_t i = 0; given && i < given->nbFields; ++i) {
      const PluginField& field = given->fields[i];
      for (const PluginField& own : kFields) {
        if (!field.data || std::strcmp(field.name, own.name)) continue;
        if (std::memcmp(field.data, own.data, sizeof(int32_t)) == 0) continue;
        fail(own.name, "not the value that this MTU plugin computes with; export the model again");
        return nullptr;
      }
    }
    return new (std::nothrow) Plugin(kind_);
  }

 private:
  const Kind& kind_;
};

}  // namespace

std::array<IPluginCreatorInterface*, 4>& creators() {
  static Creator made[] = {Creator(kKinds[0]), Creator(kKinds[1]), Creator(kKinds[2]),
                           Creator(kKinds[3])};
  static std::array<IPluginCreatorInterface*, 4> all{made, made + 1, made + 2, made + 3};
  return all;
}

void set_logger_finder(ILoggerFinder* finder) { logger_finder = finder; }

}  // namespace mtu::tensorrt
