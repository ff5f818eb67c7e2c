// Passes the C library's calls to the stand-ins in tests/support, which the Python library uses
// too.
#pragma once

#include <cstdint>
#include <type_traits>

namespace bridge {

// The other end is Bridge in tests/support/fake_bridge.py.
using Callback = int64_t (*)(const char* name, const int64_t* arguments, int count);
inline Callback callback;

template <typename Value>
int64_t number(Value value) {
  if constexpr (std::is_pointer_v<Value>) {
    return reinterpret_cast<int64_t>(value);
  } else {
    return static_cast<int64_t>(value);
  }
}

template <typename... Arguments>
int64_t call(const char* name, Arguments... arguments) {
  const int64_t numbers[] = {number(arguments)..., 0};
  return callback(name, numbers, sizeof...(arguments));
}

}  // namespace bridge
