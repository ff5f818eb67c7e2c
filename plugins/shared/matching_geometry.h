// The sizes that define the matching, for the CPU's kernels and the GPU's alike. Python's copies
// are in mtu_runtime/_native/model_format.py, and a test holds them to these.
#pragma once

namespace mtu {

constexpr int kCell = 4;                // pixels along the side of a matched cell
constexpr int kRadius = 10;             // cells that are searched in each direction
constexpr int kSpan = 2 * kRadius + 1;  // displacements along each axis
constexpr int kWindow = 5;              // cells along the side of the square of averaged scores
constexpr int kHalo = kWindow / 2;      // cells by which that square reaches past its middle

}  // namespace mtu
