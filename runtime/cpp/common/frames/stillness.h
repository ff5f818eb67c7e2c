// Tells motion from noise, compression and flicker.
#pragma once

#include "shared/glance.h"

namespace mtu {

// Whether nothing has moved between two frames. Frames of two sizes are not still.
bool is_still(const Glance& before, const Glance& after) noexcept;

}  // namespace mtu
