#include "model_format.h"

#include <filesystem>
#include <fstream>

#include "errors.h"
#include "platform.h"

namespace mtu {

std::vector<char> read_model(const std::string& path) {
  const std::filesystem::path file = platform::path_of(path);
  std::error_code problem;
  const auto size = std::filesystem::file_size(file, problem);
  if (!problem && (size == 0 || size >> 31)) {
    throw Error(MTU_BAD_MODEL,
                "'" + path + "' is empty or over 2 GB. Give a file from mtu-export.");
  }
  std::vector<char> content(problem ? 0 : size);
  if (problem || !std::ifstream(file, std::ios::binary).read(content.data(), size)) {
    throw Error(MTU_BAD_MODEL, "Cannot read the model '" + path + "'. Check the path.");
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
