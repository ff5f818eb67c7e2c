// A model loaded into an ONNX Runtime that is opened at run time.
#pragma once

#include <memory>

#include "common/model/onnx_model.h"
#include "mtu/mtu.h"
#include "onnxruntime/api.h"

namespace mtu {

template <typename Object>
using Owned = std::unique_ptr<Object, void (*)(Object*)>;

// Loads ONNX Runtime from the path `chosen`, or from the usual places if that is null.
const OrtApiBase* open_onnxruntime(const char* chosen);

// ONNX Runtime's session, with its threads and its pool of working memory.
struct OnnxRunner {
  OnnxRunner(const OrtApiBase* library, const OnnxModel& model, int threads);

  // Calls create(arguments..., &object), and owns the object.
  template <typename Object, typename Create, typename... Arguments>
  Owned<Object> make(void (*release)(Object*), Create create, Arguments... arguments) const {
    Object* object;
    api.check(create(arguments..., &object));
    return {object, release};
  }

  // The order matters, since each member must outlive those after it.
  const ort::Api api;
  const std::shared_ptr<MemoryBudget> budget;
  Owned<OrtEnv> environment{nullptr, nullptr};
  Owned<OrtMemoryInfo> memory{nullptr, nullptr};
  Owned<OrtSession> session{nullptr, nullptr};
};

}  // namespace mtu
