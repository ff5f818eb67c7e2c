// Finding the ONNX Runtime that pip has installed, without starting Python.
#pragma once

#include <string>
#include <vector>

namespace mtu {

// The libraries' paths, in the order in which to try them. None depends on the working folder.
std::vector<std::string> onnxruntimes_of_pip();

}  // namespace mtu
