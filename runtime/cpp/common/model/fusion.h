// Joining an ONNX file's layers as it is loaded, so that files need not change to gain from it.
#pragma once

#include <string>
#include <string_view>

namespace mtu {

// Whether a GraphProto calls our functions. In a mixed one, another tool has put a standard
// operator between two of them, which could not read our operators' tensors: see Note [Two
// layouts].
enum class Calls { kOurs, kMixed, kNoneOfOurs };
Calls calls_in(std::string_view graph);

// Returns a GraphProto that calls plugins/onnxruntime/fused_operators.cpp where it can. Only our
// CPU operators can run it. Throws protobuf::Malformed.
std::string fused_graph(std::string_view graph);

}  // namespace mtu
