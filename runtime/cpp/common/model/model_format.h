// What ONNX files and plans have in common. See docs/model.md.
#pragma once

#include <string>
#include <vector>

namespace mtu {

constexpr const char* kFrameInputs[] = {"frame_0", "frame_1", "frame_2", "frame_3", "frame_4"};
constexpr char kFirst[] = "first", kRestored[] = "restored";
constexpr char kPrevious[] = "previous_";  // before an output's name, the input that it feeds
constexpr char kVersionKey[] = "mtu.format_version";

std::vector<char> read_model(const std::string& path);
// `version` is empty when the model names none.
void check_format_version(const std::string& path, const std::string& version);

}  // namespace mtu
