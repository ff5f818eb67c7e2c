// Compiles only if our few declarations of ONNX Runtime's API agree with its real header.

#include <onnxruntime_c_api.h>

#include <cstddef>
#include <type_traits>

#include "onnxruntime/api_entries.h"

#define CHECK(Table, index, result, name, parameters)            \
  static_assert(offsetof(Table, name) == index * sizeof(void*)); \
  static_assert(std::is_convertible_v<decltype(Table::name), result(*) parameters>);
#define CHECK_FUNCTION(...) CHECK(OrtApi, __VA_ARGS__)
#define CHECK_MEMBER(...) CHECK(OrtCustomOp, __VA_ARGS__)
#define CHECK_CONSTANT(type, name, value) \
  static_assert(name == value && std::is_same_v<decltype(name), type> && sizeof(type) == 4);

MTU_ORT_FUNCTIONS(CHECK_FUNCTION)
MTU_ORT_OPERATOR_MEMBERS(CHECK_MEMBER)
MTU_ORT_CONSTANTS(CHECK_CONSTANT)
CHECK(OrtApiBase, 0, const OrtApi*, GetApi, (uint32_t))
CHECK(OrtApiBase, 1, const char*, GetVersionString, ())
