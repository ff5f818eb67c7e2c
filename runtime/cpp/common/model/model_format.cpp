#include "model_format.h"

#include <cstring>
#include <filesystem>
#include <fstream>

#include "common/system/errors.h"
#include "common/system/platform.h"

namespace mtu {
namespace {

// PyTorch saves a ZIP archive, and once saved a pickle. A safetensors file starts with the length
// of a JSON object, and then the object.
bool is_checkpoint(std::string_view content) {
  uint64_t length = 0;
  if (content.size() <= sizeof length) return false;
  std::memcpy(&length, content.data(), sizeof length);
  return content.substr(0, 4) == "PK\3\4" || content.substr(0, 4) == "\x80\x02\x8a\x0a" ||
         (length < content.size() && content[sizeof length] == '{');
}

void check_size(const std::string& name, uint64_t size) {
  if (size > 0 && size < kLargestModel) return;
  throw Error(MTU_BAD_MODEL, "'" + name + "' is empty or over 2 GB. Give a file from mtu-export.");
}

std::vector<char> copy_of(const ModelSource& source) {
  check_size(source.name, source.memory->size());
  return {source.memory->begin(), source.memory->end()};
}

std::vector<char> file_content(const std::string& path) {
  const std::filesystem::path file = platform::path_of(path);
  std::error_code problem;
  const auto size = std::filesystem::file_size(file, problem);
  if (!problem) check_size(path, size);
  std::vector<char> content(problem ? 0 : size);
  if (problem || !std::ifstream(file, std::ios::binary).read(content.data(), size)) {
    throw Error(MTU_BAD_MODEL, "Cannot read the model '" + path + "'. Check the path.");
  }
  return content;
}

}  // namespace

std::vector<char> read_model(const ModelSource& source) {
  const std::string& name = source.name;
  std::vector<char> content = source.memory ? copy_of(source) : file_content(name);
  if (is_checkpoint({content.data(), content.size()})) {
    throw Error(MTU_BAD_MODEL, "'" + name +
                                   "' is a checkpoint, not an exported model. Give it to "
                                   "mtu-export --checkpoint, and run the file that this writes.");
  }
  return content;
}

void check_format_version(const std::string& path, const std::string& version) {
  if (version.empty() || version[0] == '0' ||
      version.find_first_not_of("0123456789") != version.npos) {
    throw Error(MTU_BAD_MODEL, "'" + path + "' is not an MTU model. Give a file from mtu-export.");
  }
  if (version != "1") {
    throw Error(MTU_BAD_MODEL, "'" + path + "' has model format " + version +
                                   ", and this release reads up to 1. Upgrade mtu-deblur.");
  }
}

}  // namespace mtu
