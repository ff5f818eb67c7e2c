// The rules that mtu_runtime's TensorRT session shares with the C library's.

#include "common/model/plan_rules.h"

using namespace mtu;

#pragma GCC visibility push(default)
extern "C" {

int mtu_tells_of_no_memory(const char* errors) { return gpu::tells_of_no_memory(errors); }

mtu_status mtu_refuse_step(const char* errors) {
  return guarded([&] { gpu::refuse_step(errors); });
}

mtu_status mtu_refuse_plan(const char* path, const char* errors, int host_code_allowed) {
  return guarded([&] { gpu::refuse_plan(path, errors, host_code_allowed); });
}

mtu_status mtu_check_plan_size(const Conversion* conversion, int least_height, int least_width,
                               int most_height, int most_width) {
  return guarded([&] {
    gpu::checked_size(*conversion, {least_height, least_width}, {most_height, most_width});
  });
}
}
#pragma GCC visibility pop
