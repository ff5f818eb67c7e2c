// This file takes the place of tensorrt_backend.cpp where the SDK is absent.

#include "backend.h"

namespace mtu {

std::shared_ptr<Backend> load_plan(const ModelSource& source, const mtu_engine_options&) {
  throw Error(MTU_NO_LIBRARY,
              "'" + source.name +
                  "' is a TensorRT plan, and this library was built without "
                  "TensorRT. Build it with TENSORRT_ROOT set, or give the ONNX file.");
}

}  // namespace mtu
