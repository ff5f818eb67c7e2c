// What this process may use of the machine. ONNX Runtime ignores limits on memory and cores.
#pragma once

#include <cstdint>
#include <mutex>
#include <optional>

namespace mtu {

// The least free memory that the machine, every cgroup above the process, and `ulimit -v` leave.
std::optional<int64_t> free_memory();

// The cores that `taskset` and every cgroup's CPU quota allow, and whether that is all of them.
struct Cores {
  int count;
  bool all;
};
Cores usable_cores();

// Guards what the engines of a process share, and is held only briefly. A forked child never
// inherits it locked.
std::mutex& process_mutex();

}  // namespace mtu
