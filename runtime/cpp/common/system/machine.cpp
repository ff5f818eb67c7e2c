#include "machine.h"

#include <algorithm>
#include <cstdlib>
#include <fstream>
#include <sstream>
#include <string>
#include <vector>

#include "platform.h"

namespace mtu {
namespace {

// MTU_SYSTEM_ROOT lets a test stand in for /proc and /sys, since few may make a real cgroup.
std::ifstream system_file(const std::string& path) {
  const char* root = std::getenv("MTU_SYSTEM_ROOT");
  return std::ifstream((root ? root : "") + path);
}

// Reads the number after the first `label`, or the file's first word if there is no label.
std::optional<int64_t> number_in(const std::string& path, const std::string& label = "") {
  std::ifstream file = system_file(path);
  for (std::string word; !label.empty() && file >> word && word != label;) continue;
  int64_t number;
  return file >> number ? std::optional(number) : std::nullopt;
}

bool lists(const std::string& names, const std::string& name) {
  return ("," + names + ",").find("," + name + ",") != std::string::npos;
}

struct Cgroups {
  bool version_1 = false;
  std::vector<std::string> folders;  // the process's own, then each visible one above it
};

Cgroups cgroups_of(const std::string& controller) {
  Cgroups found;
  std::string own;
  std::ifstream memberships = system_file("/proc/self/cgroup");
  for (std::string id, names, path; !found.version_1 && std::getline(memberships, id, ':') &&
                                    std::getline(memberships, names, ':') &&
                                    std::getline(memberships, path);) {
    found.version_1 = lists(names, controller);
    if (found.version_1 || names.empty()) own = path;
  }
  std::ifstream mounts = system_file("/proc/self/mountinfo");
  for (std::string line; std::getline(mounts, line);) {
    std::istringstream words(line);
    std::string word, root, mount, type, options;
    words >> word >> word >> word >> root >> mount;
    while (words >> word && word != "-") continue;
    words >> type >> word >> options;
    if (found.version_1 ? type != "cgroup" || !lists(options, controller) : type != "cgroup2") {
      continue;
    }
    // A container's mount may start below the top, or at a cgroup whose name it cannot see.
    if (root == "/") root.clear();
    const bool below = (own + "/").rfind(root + "/", 0) == 0 && own.rfind("/..", 0) != 0;
    for (std::string path = below ? own.substr(root.size()) : ""; path.size() > 1;
         path.erase(path.rfind('/'))) {
      found.folders.push_back(mount + path + "/");
    }
    found.folders.push_back(mount + "/");
    break;
  }
  return found;
}

}  // namespace

std::optional<int64_t> free_memory() {
  std::optional<int64_t> least = platform::available_memory();
  const auto bound = [&](int64_t bytes) { least = std::min(least.value_or(bytes), bytes); };
  if (const auto kilobytes = number_in("/proc/meminfo", "MemAvailable:")) bound(1024 * *kilobytes);
  const auto [old, folders] = cgroups_of("memory");
  for (const std::string& folder : folders) {
    const auto limit = number_in(folder + (old ? "memory.limit_in_bytes" : "memory.max"));
    auto used = number_in(folder + (old ? "memory.usage_in_bytes" : "memory.current"));
    if (!limit || !used) continue;
    for (const std::string cache : {"active_file", "inactive_file"}) {  // caches can be evicted
      *used -= number_in(folder + "memory.stat", (old ? "total_" : "") + cache).value_or(0);
    }
    bound(*limit - std::max<int64_t>(*used, 0));
  }
  if (const auto space = platform::address_space_limit()) {
    const int64_t kilobytes = number_in("/proc/self/status", "VmSize:").value_or(0);
    bound(*space - 1024 * kilobytes);
  }
  return least;
}

Cores usable_cores() {
  const int online = platform::online_cores();
  int64_t count = platform::allowed_cores();
  const auto [old, folders] = cgroups_of("cpu");
  for (const std::string& folder : folders) {
    int64_t quota = 0, period = 0;  // no quota is "max" or -1
    if (old) {
      quota = number_in(folder + "cpu.cfs_quota_us").value_or(0);
      period = number_in(folder + "cpu.cfs_period_us").value_or(0);
    } else {
      system_file(folder + "cpu.max") >> quota >> period;
    }
    if (quota > 0 && period > 0) count = std::min(count, (quota + period - 1) / period);
  }
  return {static_cast<int>(count), count >= online};
}

std::mutex& process_mutex() {
  static std::mutex& only = []() -> std::mutex& {
    platform::around_fork([] { process_mutex().lock(); }, [] { process_mutex().unlock(); });
    return *new std::mutex;  // engines may close after static destructors
  }();
  return only;
}

}  // namespace mtu
