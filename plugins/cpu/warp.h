// Copying whole cells from where their displacements point, with zeros outside the frame.
#pragma once

#include <cstdint>

#include "tensor.h"

namespace mtu::cpu {

constexpr int kCell = 4;

struct Displacements {
  Grid cells;
  const int32_t* data;  // a plane of dx, then one of dy
};

void warp(const Planes& from, Displacements displacements, const Planes& to, const Parallel&);
void warp(const View& from, Displacements displacements, const View& to, const Parallel&);
#ifdef __x86_64__
void warp(const Planes& from, Displacements displacements, const View& to, const Parallel&);
#endif

}  // namespace mtu::cpu
