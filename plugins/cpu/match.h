// Correlation and argmax, fused.
#pragma once

#include <cstdint>

#include "tensor.h"

namespace mtu::cpu {

// Writes each cell's best displacement: a plane of dx, then one of dy.
void match(Grid cells, const Planes& features, const Planes& previous, int32_t* displacement,
           const Parallel& parallel);

}  // namespace mtu::cpu
