// Work on frames in host memory.
#pragma once

#include "conversion.h"

namespace mtu {

void run_on_host(const Jobs& jobs);
// Only a picture's inspection reads the workspace.
void inspect_on_host(const Conversion& conversion, const Pixels& frame, Questions questions,
                     Inspection& inspection, void* workspace);

}  // namespace mtu
