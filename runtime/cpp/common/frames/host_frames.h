// Work on frames in host memory.
#pragma once

#include "conversion.h"

namespace mtu {

[[noreturn]] void refuse_values();
bool has_plausible_values(const Frame& frame);
void run_on_host(const Jobs& jobs);
void make_thumbnail(const Frame& frame, Thumbnail& thumbnail);

}  // namespace mtu
