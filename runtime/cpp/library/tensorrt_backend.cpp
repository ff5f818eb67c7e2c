// Loading a plan, with a TensorRT that is opened at run time so that CPU users need none.

#include <dlfcn.h>

#include <cstring>
#include <mutex>
#include <optional>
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
    std::snprintf(errors_ + used, sizeof errors_ - used, "%s%s", used ? " " : "", message);
  }
  ILogger* findLogger() override { return this; }

  std::string take() {
    const std::lock_guard lock(mutex_);
    std::string text = errors_;
    errors_[0] = 0;
    return text.empty() ? "no reason given" : text;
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
  // A plan that only names the plugin needs it registered.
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
    if (!engine) refuse_plan(path, take_errors(), !options.refuse_host_code);
    check_format_version(path, metadata(*engine, kVersionKey).value_or(""));
    plan_.emplace(context_, std::move(engine));
    runtime_ = std::move(runtime);
  }

  ~PlanBackend() override {
    const Current current(context_);
    plan_.reset();
    runtime_.reset();
  }

  std::unique_ptr<Stream> open(const PlacedFrame& like, double scale) override {
    return open_stream(*plan_, like, scale);
  }

 private:
  const Context context_;
  std::unique_ptr<IRuntime> runtime_;
  std::optional<Plan> plan_;
};

}  // namespace

std::string take_errors() { return logger().take(); }

}  // namespace mtu::gpu

std::shared_ptr<mtu::Backend> mtu::load_plan(const ModelSource& source,
                                             const mtu_engine_options& options) {
  return std::make_shared<gpu::PlanBackend>(source.name, read_model(source), options);
}
