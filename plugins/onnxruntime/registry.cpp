// Presents our definitions to ONNX Runtime as custom operators.

#include <climits>
#include <cstdio>
#include <deque>
#include <map>
#include <mutex>

#include "kernel.h"

namespace mtu::ort {
namespace {

template <typename Body>
OrtStatus* guarded(const Api& api, Body body) noexcept {
  try {
    body();
    return nullptr;
  } catch (const std::exception& error) {
    return api.CreateStatus(ORT_FAIL, error.what());
  }
}

// The first version in which an operator may take an input's memory for its output.
constexpr uint32_t kAliasVersion = 18;

// GetApi would tell this too, but it prints a complaint when the answer is no.
bool offers_aliases(const OrtApiBase* base) {
  unsigned major = 0, minor = 0;
  std::sscanf(base->GetVersionString(), "%u.%u", &major, &minor);
  return major > 1 || minor >= kAliasVersion;
}

struct Instance {
  const Api& api;
  Kernel kernel;
};

struct Operator : OrtCustomOp {
  const Api& api;
  Definition definition;

  static const Operator& of(const OrtCustomOp* op) { return *static_cast<const Operator*>(op); }

  Operator(const Api& functions, Definition defined, bool has_aliases)
      : OrtCustomOp{}, api(functions), definition(std::move(defined)) {
    using Op = const OrtCustomOp*;
    version = kApiVersion;
    GetName = [](Op op) { return of(op).definition.name; };
    GetExecutionProviderType = [](Op) { return "CPUExecutionProvider"; };
    GetInputTypeCount = [](Op op) { return of(op).definition.inputs.size(); };
    GetInputType = [](Op op, size_t index) { return of(op).definition.inputs[index]; };
    GetOutputTypeCount = [](Op op) { return of(op).definition.outputs.size(); };
    GetOutputType = [](Op op, size_t index) { return of(op).definition.outputs[index]; };
    GetInputCharacteristic = [](Op, size_t) { return INPUT_OUTPUT_REQUIRED; };
    GetOutputCharacteristic = GetInputCharacteristic;
    GetInputMemoryType = [](Op, size_t) { return OrtMemTypeDefault; };
    GetStartVersion = [](Op) { return 1; };
    GetEndVersion = [](Op) { return INT_MAX; };
    CreateKernelV2 = [](Op op, const OrtApi*, const OrtKernelInfo* info, void** instance) {
      return guarded(of(op).api, [&] { *instance = of(op).instantiate(info); });
    };
    KernelComputeV2 = [](void* opaque, OrtKernelContext* context) {
      const Instance& instance = *static_cast<Instance*>(opaque);
      return guarded(instance.api, [&] { instance.kernel(Call(instance.api, context)); });
    };
    KernelDestroy = [](void* instance) { delete static_cast<Instance*>(instance); };
    if (!definition.overwrites_second_input || !has_aliases) return;
    version = kAliasVersion;
    GetAliasMap = [](int** inputs, int** outputs) {
      static int input = 1, output = 0;
      *inputs = &input, *outputs = &output;
      return size_t{1};
    };
    ReleaseAliasMap = [](int*, int*) {};
  }

  Instance* instantiate(const OrtKernelInfo* info) const {
    const Constants constants = [&](int input) {
      int is_constant;
      const OrtValue* value;
      api.check(api.KernelInfoGetConstantInput_tensor(info, input, &is_constant, &value));
      require(is_constant);
      return Tensor(api, value);
    };
    return new Instance{api, definition.create(constants)};
  }
};

struct Domain {
  Api api;
  bool has_aliases;
  std::deque<Operator> operators;
  OrtCustomOpDomain* handle;

  explicit Domain(const OrtApiBase* base)
      : api(base->GetApi(kApiVersion)), has_aliases(offers_aliases(base)) {
    api.check(api.CreateCustomOpDomain("mtu", &handle));
    add(matching_operators());
    add(convolution_operators());
    add(fused_operators());
  }

  void add(const std::vector<Definition>& definitions) {
    for (const Definition& definition : definitions) {
      api.check(
          api.CustomOpDomain_Add(handle, &operators.emplace_back(api, definition, has_aliases)));
    }
  }
};

}  // namespace

void add_operators(const OrtApiBase* base, OrtSessionOptions* options) {
  // The domain is never freed, since it must outlive sessions that end after static destructors.
  static auto& domains = *new std::map<const OrtApiBase*, Domain>;
  static std::mutex mutex;
  const std::lock_guard lock(mutex);
  const Domain& domain = domains.try_emplace(base, base).first->second;
  domain.api.check(domain.api.AddCustomOpDomain(options, domain.handle));
}

}  // namespace mtu::ort
