// Loading a plan, with a TensorRT that is opened at run time so that CPU users need none.

#include <dlfcn.h>

#include <cstring>
#include <mutex>
#include <optional>
#include <sstream>
#include <utility>

#include "tensorrt/plugin.h"
#include "tensorrt/version.h"
#include "tensorrt_stream.h"

namespace mtu::gpu {
namespace {

using namespace nvinfer1;

class Logger final : public ILogger, public ILoggerFinder {
 public:
  void log(Severity severity, const char* message) noexcept override {
    if (severity > Severity::kERROR) return;
    const std::lock_guard lock(mutex_);
    const size_t used = std::strlen(errors_);
    std::snprintf(errors_ + used, sizeof errors_ - used, "%s ", message);
  }
  ILogger* findLogger() override { return this; }

  std::string take() {
    const std::lock_guard lock(mutex_);
    std::string text = errors_;
    errors_[0] = 0;
    return text;
  }

 private:
  std::mutex mutex_;
  char errors_[768] = {};
};

Logger& logger() {
  static Logger& only = *new Logger;  // TensorRT may log until the process ends
  return only;
}

IRuntime* create_runtime() {
  static std::mutex mutex;
  const std::lock_guard lock(mutex);
  const std::string name = tensorrt::kLibraryStem + std::to_string(NV_TENSORRT_MAJOR);
  void* library = dlopen(name.c_str(), RTLD_NOW | RTLD_GLOBAL);
  void* create = library ? dlsym(library, "createInferRuntime_INTERNAL") : nullptr;
  void* find_registry = create ? dlsym(library, "getPluginRegistry") : nullptr;
  if (!find_registry) {
    throw Error(MTU_NO_LIBRARY, "TensorRT does not load. Put " + name + " on LD_LIBRARY_PATH.");
  }
  if (const std::string problem = tensorrt::version_mismatch(library); !problem.empty()) {
    throw Error(MTU_NO_LIBRARY, "This library " + problem);
  }
  // For plans that embed no plugin.
  IPluginRegistry* registry = reinterpret_cast<decltype(&getPluginRegistry)>(find_registry)();
  static bool registered = false;
  if (!std::exchange(registered, true)) {
    tensorrt::set_logger_finder(&logger());
    for (IPluginCreatorInterface* creator : tensorrt::creators())
      registry->registerCreator(*creator, "mtu");
  }
  ILogger* log = &logger();
  return static_cast<IRuntime*>(
      reinterpret_cast<decltype(&createInferRuntime_INTERNAL)>(create)(log, NV_TENSORRT_VERSION));
}

[[noreturn]] void refuse_plan(const std::string& path, bool refuse_host_code) {
  const std::string errors = take_errors();
  if (tells_of_no_memory(errors)) out_of_memory();
  const size_t first_kind = errors.find(": ", errors.find("Error Code "));
  if (first_kind != std::string::npos && errors.compare(first_kind, 6, ": Cuda") == 0) {
    throw Error(MTU_DEVICE_ERROR,
                "TensorRT cannot use the GPU. Check nvidia-smi, and update the "
                "driver. TensorRT says: " +
                    errors);
  }
  std::string problem =
      "is damaged, or is from another TensorRT version or GPU. Build it again on this machine";
  if (refuse_host_code &&
      (mentions(errors, "plugin library requires") || mentions(errors, "host"))) {
    problem =
        "embeds a plugin, whose code would run as it loads. Allow host code, or build your own";
  } else if (mentions(errors, "plugin")) {
    problem = "needs a plugin that is missing or does not load here. Build it again";
  }
  throw Error(MTU_BAD_MODEL,
              "'" + path + "' " + problem + " with mtu-export. TensorRT says: " + errors);
}

std::string format_version(const ICudaEngine& engine) {
  std::istringstream lines(engine.getName());
  for (std::string key, value; std::getline(lines, key, '=') && std::getline(lines, value);) {
    if (key == kVersionKey) return value;
  }
  return "";
}

class PlanBackend : public Backend {
 public:
  PlanBackend(const std::string& path, const std::vector<char>& content,
              const mtu_engine_options& options)
      : context_(options.gpu) {
    const Current current(context_);
    std::unique_ptr<IRuntime> runtime(create_runtime());
    if (!runtime)
      throw Error(MTU_NO_LIBRARY,
                  "TensorRT does not start. Install it again. It says: " + take_errors());
    take_errors();
    runtime->setEngineHostCodeAllowed(!options.refuse_host_code);
    // That flag stops only an embedded runtime. An embedded plugin is loaded regardless, unless
    // TensorRT may make no file to load it from.
    if (options.refuse_host_code) runtime->setTempfileControlFlags(0);
    std::unique_ptr<ICudaEngine> engine(
        runtime->deserializeCudaEngine(content.data(), content.size()));
    if (!engine) refuse_plan(path, options.refuse_host_code);
    check_format_version(path, format_version(*engine));
    plan_.emplace(context_, std::move(engine));
    runtime_ = std::move(runtime);
  }

  ~PlanBackend() override {
    const Current current(context_);
    plan_.reset();
    runtime_.reset();
  }

  std::unique_ptr<Stream> open(const PlacedFrame& like, FrameOptions frame_options) override {
    return open_stream(*plan_, like, frame_options);
  }

 private:
  const Context context_;
  std::unique_ptr<IRuntime> runtime_;
  std::optional<Plan> plan_;
};

}  // namespace

std::string take_errors() { return logger().take(); }

bool tells_of_no_memory(const std::string& errors) {
  return mentions(errors, "out of memory") || mentions(errors, "outofmemory");
}

}  // namespace mtu::gpu

std::shared_ptr<mtu::Backend> mtu::load_plan(const std::string& path,
                                             const mtu_engine_options& options) {
  return std::make_shared<gpu::PlanBackend>(path, read_model(path), options);
}
