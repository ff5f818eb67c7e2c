// ONNX lets a tensor lie in another file. ONNX Runtime is given our models from memory, so it would
// look for that file in the working folder, and might run another model's weights.
#pragma once

#include <string>
#include <string_view>

#include "model_format.h"

namespace mtu {

// Returns the ModelProto with every such tensor read into it from the source's folder. It refuses
// a file that is missing, too short or outside that folder, and may throw protobuf::Malformed. A
// model in memory has no folder.
std::string with_external_data(std::string_view model, const ModelSource& source);

}  // namespace mtu
