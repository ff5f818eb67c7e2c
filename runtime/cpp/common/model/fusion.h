// Joining an ONNX file's layers as it is loaded, so that files need not change to gain from it.
#pragma once

#include <string>
#include <string_view>

namespace mtu {

// A GraphProto that calls plugins/onnxruntime/fused_operators.cpp where it can. Only our CPU
// operators can run it. Throws protobuf::Malformed.
std::string fused_graph(std::string_view graph);

}  // namespace mtu
