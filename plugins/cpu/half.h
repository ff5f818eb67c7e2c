// Between FP16 and FP32.
#pragma once

#include <cstdint>

#include "tensor.h"

namespace mtu::cpu {

inline Index element_bytes(const Planes& planes) { return planes.half ? 2 : 4; }

void widen(const uint16_t* from, int count, float* to);

}  // namespace mtu::cpu
