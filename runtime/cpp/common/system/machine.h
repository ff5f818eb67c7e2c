// What this process may use of the machine. ONNX Runtime looks at neither limit.
#pragma once

#include <cstdint>
#include <mutex>
#include <optional>

namespace mtu {

// The least that the machine, every cgroup above the process, and `ulimit -v` leave.
std::optional<int64_t> free_memory();

// The cores that `taskset` and every cgroup's CPU quota allow, and whether that is all of them.
struct Cores {
  int count;
  bool all;
};
Cores usable_cores();

// For short holds on what a process's engines share. A forked child never inherits it locked.
std::mutex& process_mutex();

}  // namespace mtu
