#include "onnx_runner.h"

#include <dlfcn.h>

#include <cstdlib>

#include "common/errors.h"
#include "common/machine.h"
#include "onnxruntime/kernel.h"

namespace mtu {
namespace {

// ONNX Runtime reads this as it starts, and its API's switch comes too late. It is set as we load,
// since setenv is not safe once the program has threads.
__attribute__((constructor)) void turn_telemetry_off() { setenv("ORT_DISABLE_TELEMETRY", "1", 0); }

}  // namespace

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

OnnxRunner::OnnxRunner(const OrtApi* table, const OnnxModel& model, int threads)
    : api(table), budget(std::make_shared<MemoryBudget>(usable_cores().count)) {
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
    if (model.native()) ort::add_operators(table, options.get());
    session = make(api.ReleaseSession, api.CreateSessionFromArray, environment.get(),
                   model.bytes().data(), model.bytes().size(), options.get());
  } catch (const ort::Failure& failure) {
    model.refuse_load(failure.what());
  }
}

}  // namespace mtu
