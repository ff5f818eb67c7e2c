#include "onnx_runner.h"

#include "common/system/errors.h"
#include "common/system/machine.h"
#include "common/system/platform.h"
#include "onnxruntime/kernel.h"
#include "onnxruntime_of_pip.h"

namespace mtu {
namespace {

// ONNX Runtime reads this as it starts, and its API's switch comes too late. It is set as we load,
// since setenv is not safe once the program has threads.
__attribute__((constructor)) void turn_telemetry_off() {
  platform::set_variable_if_unset("ORT_DISABLE_TELEMETRY", "1");
}

}  // namespace

// The library stays loaded, since its threads may outlive an engine.
const OrtApiBase* open_onnxruntime(const char* chosen) {
  const std::string path = chosen && *chosen ? chosen : platform::variable("MTU_ONNXRUNTIME");
  const std::vector<std::string> usual = platform::library_names("onnxruntime", 1);
  std::string reason;
  const auto first_of = [&](const std::vector<std::string>& names) -> const OrtApiBase* {
    for (const std::string& name : names) {
      void* entry = platform::load_symbol(name, "OrtGetApiBase", reason);
      if (!entry) continue;
      const OrtApiBase* base = reinterpret_cast<const OrtApiBase* (*)()>(entry)();
      if (base->GetApi(ort::kApiVersion)) return base;
      reason = std::string("version ") + base->GetVersionString() + " is too old";
    }
    return nullptr;
  };
  const OrtApiBase* found = first_of(path.empty() ? usual : std::vector{path});
  if (!found && path.empty()) found = first_of(onnxruntimes_of_pip());
  if (found) return found;
  const char* by_pip =
      path.empty() ? ", or install onnxruntime with pip in an active environment" : "";
  throw Error(MTU_NO_LIBRARY, "ONNX Runtime does not load (" + reason +
                                  "). Set MTU_ONNXRUNTIME to the path of " + usual.back() + by_pip +
                                  ".");
}

OnnxRunner::OnnxRunner(const OrtApiBase* library, const OnnxModel& model, int threads)
    : api(library->GetApi(ort::kApiVersion)),
      budget(std::make_shared<MemoryBudget>(usable_cores().count)) {
  const OnnxSetup setup = onnx_setup(threads);
  try {
    environment = make(api.ReleaseEnv, api.CreateEnv, OrtLoggingLevel(setup.log_level), "mtu");
    memory =
        make(api.ReleaseMemoryInfo, api.CreateCpuMemoryInfo, OrtDeviceAllocator, OrtMemTypeDefault);
    const auto options = make(api.ReleaseSessionOptions, api.CreateSessionOptions);
    api.check(api.SetSessionLogSeverityLevel(options.get(), setup.log_level));
    api.check(api.SetIntraOpNumThreads(options.get(), setup.threads));
    if (!setup.memory_pattern) api.check(api.DisableMemPattern(options.get()));
    if (!setup.memory_pool) api.check(api.DisableCpuMemArena(options.get()));
    for (const OnnxSetup::Entry* entry = setup.entries; entry->key; ++entry) {
      api.check(api.AddSessionConfigEntry(options.get(), entry->key, entry->value));
    }
    if (model.native()) ort::add_operators(library, options.get());
    session = make(api.ReleaseSession, api.CreateSessionFromArray, environment.get(),
                   model.bytes().data(), model.bytes().size(), options.get());
  } catch (const ort::Failure& failure) {
    model.refuse_load(failure.what());
  }
}

}  // namespace mtu
