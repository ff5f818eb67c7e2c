#include "onnxruntime_of_pip.h"

#include <algorithm>

#include "common/system/platform.h"

namespace mtu {
namespace {

namespace fs = std::filesystem;
using Paths = std::vector<fs::path>;

// What a folder holds under names that begin so, the highest version first.
Paths starting_with(const fs::path& folder, const std::string& start) {
  Paths found;
  std::error_code problem;
  for (fs::directory_iterator entry(folder, problem), end; !problem && entry != end;
       entry.increment(problem)) {
    if (entry->path().filename().u8string().rfind(start, 0) == 0) found.push_back(entry->path());
  }
  std::sort(found.begin(), found.end(), [](const fs::path& a, const fs::path& b) {
    return std::pair(a.native().size(), a) > std::pair(b.native().size(), b);
  });
  return found;
}

// The folders in which a Python is installed, or may be.
Paths prefixes() {
  Paths found;
  for (const char* name : {"VIRTUAL_ENV", "CONDA_PREFIX"}) {
    for (const fs::path& folder : platform::folders_in(name)) found.push_back(folder);
  }
  const fs::path own = platform::own_library();
  if (own.is_absolute()) found.push_back(own.parent_path().parent_path());
  for (const fs::path& folder : platform::folders_in("PATH")) {
    std::error_code problem;
    const auto holds = [&](const char* program) { return fs::exists(folder / program, problem); };
    if (holds("python.exe")) found.push_back(folder);
    if (holds("python3") || holds("python.exe")) found.push_back(folder / "..");
  }
  for (const fs::path& home : platform::folders_in("HOME")) found.push_back(home / ".local");
  return found;
}

Paths package_folders() {
  Paths found = platform::folders_in("PYTHONPATH");
  for (const fs::path& prefix : prefixes()) {
    found.push_back(prefix / "Lib" / "site-packages");  // on Windows
    // Debian's own Python has pip install under local.
    for (const char* lib : {"lib", "lib64", "local/lib"}) {
      for (const fs::path& python : starting_with(prefix / lib, "python3")) {
        found.insert(found.end(), {python / "site-packages", python / "dist-packages"});
      }
    }
  }
  return found;
}

}  // namespace

std::vector<std::string> onnxruntimes_of_pip() {
  std::vector<std::string> found;
  for (const fs::path& packages : package_folders()) {
    for (const char* name : {"libonnxruntime.", "onnxruntime.dll"}) {
      for (const fs::path& library : starting_with(packages / "onnxruntime" / "capi", name)) {
        found.push_back(library.u8string());
      }
    }
  }
  return found;
}

}  // namespace mtu
