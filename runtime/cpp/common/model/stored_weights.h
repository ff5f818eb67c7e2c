// Refusing damaged weights, since one flipped bit can turn a whole video black.
//
// Note [Which weights are checked]
// The exporter records a digest of the initializers whose names end in .weight or .bias: each name
// and then its values as FP32, in the order of the names. A tool such as ONNX Runtime's optimiser
// keeps that record while it renames, reorders or converts the weights, and such a file is sound.
// Damage cannot do that and leave a file that loads. So a wrong digest is refused only if the file
// still has the number, width and type of weights that its metadata describes. Values that are not
// finite are refused in any file.
#pragma once

#include <string>
#include <string_view>

#include "protobuf.h"

namespace mtu {

enum class Weights {
  kVerified,
  kRewritten,  // by another tool, so that the digest no longer applies
  kNoDigest,   // the first release recorded none for some files
  kWaived,     // by the file's owner
};

// `matches` is the number of stacks that have a motion layer in the file. This throws Error for
// damaged weights, and may throw protobuf::Malformed.
Weights check_weights(const std::string& path, std::string_view graph, protobuf::StringMap metadata,
                      int matches);

}  // namespace mtu
