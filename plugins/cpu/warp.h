// Copying whole cells from where their displacements point, with zeros outside the frame.
#pragma once

#include "shared/matching_geometry.h"
#include "tensor.h"

namespace mtu::cpu {

struct Displacements {
  Grid cells;
  const int32_t* data;  // a plane of dx, then one of dy

  Grid pixels() const { return {cells.height * kCell, cells.width * kCell}; }
};

// Each fills an area whose left and right edges lie between cells. Both maps have one precision.
void warp(const Planes& from, Displacements displacements, const Planes& to, Area area);
void warp(const View& from, Displacements displacements, const View& to);
void warp(const Planes& from, Displacements displacements, const View& to);

}  // namespace mtu::cpu
