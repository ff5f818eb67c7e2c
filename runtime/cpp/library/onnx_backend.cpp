// ONNX files on the CPU, through an ONNX Runtime that is opened at run time.

#include <dlfcn.h>

#include <cstdlib>
#include <cstring>

#include "backend.h"
#include "common/host_frames.h"
#include "onnxruntime/kernel.h"

namespace mtu {
namespace {

template <typename Object>
using Owned = std::unique_ptr<Object, void (*)(Object*)>;

// The library stays loaded, since its threads may outlive an engine.
const OrtApi* open_onnxruntime(const char* chosen) {
  if (!chosen || !*chosen) chosen = std::getenv("MTU_ONNXRUNTIME");
  std::vector<const char*> names{"libonnxruntime.so.1", "libonnxruntime.so"};
  if (chosen && *chosen) names = {chosen};
  std::string reason;
  for (const char* name : names) {
    void* library = dlopen(name, RTLD_NOW | RTLD_LOCAL);
    void* entry = library ? dlsym(library, "OrtGetApiBase") : nullptr;
    if (!entry) {
      reason = dlerror();
      continue;
    }
    const OrtApiBase* base = reinterpret_cast<const OrtApiBase* (*)()>(entry)();
    if (const OrtApi* table = base->GetApi(ort::kApiVersion)) return table;
    reason = std::string("version ") + base->GetVersionString() + " is too old";
  }
  throw Error(MTU_NO_LIBRARY, "ONNX Runtime does not load (" + reason +
                                  "). Set MTU_ONNXRUNTIME to the path of libonnxruntime.so.");
}

struct StateInput {
  std::string name;
  ort::Type type;
  int64_t channels, scale;
};

class OnnxBackend : public Backend {
 public:
  OnnxBackend(const std::string& path, const std::vector<char>& model, const OrtApi* table,
              const mtu_engine_options& options)
      : api(table) {
    environment_ = make(api.ReleaseEnv, api.CreateEnv, ORT_LOGGING_LEVEL_FATAL, "mtu");
    memory =
        make(api.ReleaseMemoryInfo, api.CreateCpuMemoryInfo, OrtDeviceAllocator, OrtMemTypeDefault);
    const auto settings = make(api.ReleaseSessionOptions, api.CreateSessionOptions);
    // The same settings, for the same reasons, as in mtu_runtime/_onnx_backend.py.
    api.check(api.SetSessionLogSeverityLevel(settings.get(), ORT_LOGGING_LEVEL_FATAL));
    api.check(api.SetIntraOpNumThreads(settings.get(), options.threads));
    api.check(api.DisableMemPattern(settings.get()));
    api.check(api.AddSessionConfigEntry(settings.get(), "session.force_spinning_stop", "1"));
    if (cpu::kSanitized) api.check(api.DisableCpuMemArena(settings.get()));
    if (!options.no_native) ort::add_operators(table, settings.get());
    try {
      session = make(api.ReleaseSession, api.CreateSessionFromArray, environment_.get(),
                     model.data(), model.size(), settings.get());
    } catch (const ort::Failure&) {
      throw Error(
          MTU_BAD_MODEL,
          "'" + path + "' is not an ONNX model, or is damaged. Give a file from mtu-export.");
    }
    api.check(api.GetAllocatorWithDefaultOptions(&allocator_));
    const auto metadata =
        make(api.ReleaseModelMetadata, api.SessionGetModelMetadata, session.get());
    char* version;
    api.check(api.ModelMetadataLookupCustomMetadataMap(metadata.get(), allocator_, kVersionKey,
                                                       &version));
    check_format_version(path, taken(version));
    find_states();
  }

  std::unique_ptr<Stream> open(const PlacedFrame& like) override;

  // Calls create(arguments..., &object), and owns the object.
  template <typename Object, typename Create, typename... Arguments>
  Owned<Object> make(void (*release)(Object*), Create create, Arguments... arguments) const {
    Object* object;
    api.check(create(arguments..., &object));
    return {object, release};
  }

  const ort::Api api;

 private:
  Owned<OrtEnv> environment_{nullptr, nullptr};  // before the session, to outlive it
  OrtAllocator* allocator_ = nullptr;

 public:
  Owned<OrtMemoryInfo> memory{nullptr, nullptr};
  Owned<OrtSession> session{nullptr, nullptr};
  std::vector<StateInput> states;

 private:
  std::string taken(char* text) const {
    if (!text) return "";
    const std::string copy = text;
    api.check(api.AllocatorFree(allocator_, text));
    return copy;
  }

  void find_states() {
    size_t count, rank;
    api.check(api.SessionGetInputCount(session.get(), &count));
    for (size_t index = 0; index < count; ++index) {
      char* text;
      api.check(api.SessionGetInputName(session.get(), index, allocator_, &text));
      StateInput state{taken(text), ort::kFloat, 0, 0};
      if (state.name.rfind(kPrevious, 0) != 0) continue;
      const auto info =
          make(api.ReleaseTypeInfo, api.SessionGetInputTypeInfo, session.get(), index);
      const OrtTensorTypeAndShapeInfo* tensor;
      api.check(api.CastTypeInfoToTensorInfo(info.get(), &tensor));
      ort::require(tensor);
      api.check(api.GetDimensionsCount(tensor, &rank));
      ort::require(rank == 4);
      int64_t sizes[4];
      const char* names[4];
      api.check(api.GetDimensions(tensor, sizes, 4));
      api.check(api.GetSymbolicDimensions(tensor, names, 4));
      api.check(api.GetTensorElementType(tensor, &state.type));
      ort::require(sizes[1] > 0 && sizes[1] < 1 << 16);
      state.channels = sizes[1], state.scale = std::strcmp(names[2], "height") ? 4 : 1;
      states.push_back(state);
    }
  }
};

template <typename Body>
auto running(Body body) {
  try {
    return body();
  } catch (const ort::Failure& failure) {
    if (std::strstr(failure.what(), "alloc")) throw std::bad_alloc();
    throw Error(MTU_BAD_MODEL,
                std::string("ONNX Runtime cannot run the model. Export it again. It says: ") +
                    failure.what());
  }
}

class OnnxStream : public Stream {
 public:
  OnnxStream(const OnnxBackend& backend, const Frame& like)
      : backend_(backend), height_(padded_side(like.height)), width_(padded_side(like.width)) {
    for (int slot = 0; slot < kSlots; ++slot)
      slots_.push_back(zeros({1, 3, height_, width_}, ort::kFloat));
    flag_ = zeros({1}, ort::kInt);
    input_names_.assign(std::begin(kFrameInputs), std::end(kFrameInputs));
    input_names_.push_back(kFirst);
    for (const StateInput& state : backend.states) {
      const std::vector<int64_t> shape{1, state.channels, height_ / state.scale,
                                       width_ / state.scale};
      states_.push_back(zeros(shape, state.type));
      // See Note [Where the state lives].
      spares_.push_back(state.name == "previous_detail" ? Buffer{} : zeros(shape, state.type));
      input_names_.push_back(state.name.c_str());
      output_names_.push_back(state.name.c_str() + std::strlen(kPrevious));
    }
  }

  void store(int slot, const PlacedFrame& frame, Thumbnail* thumbnail) override {
    if (!has_plausible_values(frame)) refuse_values();
    frame_to_planes(frame, static_cast<float*>(slots_[slot].memory.get()));
    if (thumbnail) make_thumbnail(frame, *thumbnail);
  }

  void step(const Window& window, bool first, const PlacedFrame& output) override {
    const ort::Api& api = backend_.api;
    *static_cast<int32_t*>(flag_.memory.get()) = first;
    std::vector<const OrtValue*> inputs;
    for (const int slot : window) inputs.push_back(slots_[slot].value.get());
    inputs.push_back(flag_.value.get());
    for (const Buffer& state : states_) inputs.push_back(state.value.get());
    std::vector<OrtValue*> outputs;
    for (size_t i = 0; i < states_.size(); ++i)
      outputs.push_back((spares_[i].value ? spares_[i] : states_[i]).value.get());
    running([&] {
      api.check(api.Run(backend_.session.get(), nullptr, input_names_.data(), inputs.data(),
                        inputs.size(), output_names_.data(), outputs.size(), outputs.data()));
      const OrtValue* restored = nullptr;
      for (size_t i = 0; i < outputs.size(); ++i) {
        if (spares_[i].value) std::swap(states_[i], spares_[i]);
        if (!std::strcmp(output_names_[i], kRestored)) restored = outputs[i];
      }
      ort::require(restored);
      const cpu::Planes planes = ort::Tensor(api, restored).planes({height_, width_}, 3);
      ort::require(!planes.half);
      planes_to_frame(static_cast<const float*>(planes.data), output);
    });
  }

 private:
  struct Buffer {
    Owned<void> memory{nullptr, std::free};
    Owned<OrtValue> value{nullptr, nullptr};
  };

  Buffer zeros(const std::vector<int64_t>& shape, ort::Type type) const {
    size_t bytes = type == ort::kHalf ? 2 : 4;
    for (const int64_t size : shape) bytes *= size;
    Buffer buffer;
    buffer.memory.reset(std::calloc(bytes, 1));
    if (!buffer.memory) throw std::bad_alloc();
    buffer.value = backend_.make(backend_.api.ReleaseValue,
                                 backend_.api.CreateTensorWithDataAsOrtValue, backend_.memory.get(),
                                 buffer.memory.get(), bytes, shape.data(), shape.size(), type);
    return buffer;
  }

  const OnnxBackend& backend_;
  const int height_, width_;
  std::vector<Buffer> slots_, states_, spares_;
  Buffer flag_;
  std::vector<const char*> input_names_, output_names_;
};

std::unique_ptr<Stream> OnnxBackend::open(const PlacedFrame& like) {
  if (like.on_gpu) {
    throw Error(MTU_BAD_FRAME,
                "The frame is on a GPU. Copy it to the host, or use a TensorRT plan.");
  }
  return running([&] { return std::make_unique<OnnxStream>(*this, like); });
}

}  // namespace

std::shared_ptr<Backend> load_onnx(const std::string& path, const mtu_engine_options& options) {
  const std::vector<char> model = read_model(path);
  const OrtApi* table = open_onnxruntime(options.onnxruntime);
  return running([&] { return std::make_shared<OnnxBackend>(path, model, table, options); });
}

}  // namespace mtu
