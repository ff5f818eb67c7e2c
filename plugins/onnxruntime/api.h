// Just enough of ONNX Runtime's C API to build without its headers, which its wheels do not ship.
#pragma once

#include <cstddef>
#include <cstdint>
#include <stdexcept>
#include <string>

#include "api_entries.h"

struct OrtAllocator;
struct OrtApi;
struct OrtCustomOpDomain;
struct OrtEnv;
struct OrtKernelContext;
struct OrtKernelInfo;
struct OrtMemoryInfo;
struct OrtModelMetadata;
struct OrtRunOptions;
struct OrtSession;
struct OrtSessionOptions;
struct OrtShapeInferContext;
struct OrtStatus;
struct OrtTensorTypeAndShapeInfo;
struct OrtTypeInfo;
struct OrtValue;
enum ONNXTensorElementDataType : unsigned {};
enum OrtAllocatorType : int {};
enum OrtCustomOpInputOutputCharacteristic : unsigned {};
enum OrtErrorCode : unsigned {};
enum OrtLoggingLevel : unsigned {};
enum OrtMemType : int {};

#define MTU_CONSTANT(type, name, value) constexpr auto name = static_cast<type>(value);
MTU_ORT_CONSTANTS(MTU_CONSTANT)
#undef MTU_CONSTANT

#define MTU_POINTER(index, result, name, parameters) result(*name) parameters;

struct OrtApiBase {
  const OrtApi* (*GetApi)(uint32_t version);
  const char* (*GetVersionString)();
};

struct OrtCustomOp {
  uint32_t version;
  MTU_ORT_OPERATOR_MEMBERS(MTU_POINTER)
};

namespace mtu::ort {

constexpr uint32_t kApiVersion = 17;

using Type = ONNXTensorElementDataType;
constexpr Type kFloat = ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT;
constexpr Type kHalf = ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT16;
constexpr Type kInt = ONNX_TENSOR_ELEMENT_DATA_TYPE_INT32;

struct Failure : std::runtime_error {
  using std::runtime_error::runtime_error;
};

struct Api {
  MTU_ORT_FUNCTIONS(MTU_POINTER)

  explicit Api(const OrtApi* table) {
    const auto entries = reinterpret_cast<void (*const*)()>(table);
#define MTU_TAKE(index, result, name, parameters) \
  name = reinterpret_cast<decltype(name)>(entries[index]);
    MTU_ORT_FUNCTIONS(MTU_TAKE)
#undef MTU_TAKE
  }

  void check(OrtStatus* status) const {
    if (!status) return;
    const std::string message = GetErrorMessage(status);
    ReleaseStatus(status);
    throw Failure(message);
  }
};

}  // namespace mtu::ort

#undef MTU_POINTER
