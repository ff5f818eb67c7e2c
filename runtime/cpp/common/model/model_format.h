// What ONNX files and plans have in common. See docs/model.md.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace mtu {

constexpr const char* kFrameInputs[] = {"frame_0", "frame_1", "frame_2", "frame_3", "frame_4"};
constexpr char kFirst[] = "first", kRestored[] = "restored";
constexpr char kPrevious[] = "previous_";  // the output X feeds the input previous_X
constexpr char kVersionKey[] = "mtu.format_version";

constexpr uint64_t kLargestModel = uint64_t{1} << 31;  // bytes, which is ONNX's own limit

struct ModelSource {
  std::string name;  // for messages; it is the file's path unless the model is in memory
  std::optional<std::string_view> memory;
};

// Refuses a file that cannot be read, is empty or too large, or is a checkpoint.
std::vector<char> read_model(const ModelSource& source);
// `version` is empty when the model names none.
void check_format_version(const std::string& path, const std::string& version);

}  // namespace mtu
