// What ONNX Runtime calls when it loads this library.

#include "kernel.h"

extern "C" __attribute__((visibility("default"))) OrtStatus* RegisterCustomOps(
    OrtSessionOptions* options, const OrtApiBase* base) {
  const OrtApi* table = base->GetApi(mtu::ort::kApiVersion);
  if (!table) return nullptr;  // a release this old runs the functions' bodies instead
  try {
    mtu::ort::add_operators(base, options);
    return nullptr;
  } catch (const std::exception& error) {
    return mtu::ort::Api(table).CreateStatus(ORT_FAIL, error.what());
  }
}
