// From what a caller gives to a frame's planes, as in mtu_runtime/_session/layouts.py.
#pragma once

#include "backend.h"

namespace mtu {

// Refuses an unknown layout, depth or matrix.
void check_layout(const mtu_session_options& options);

// A frame of either kind, which has not been checked yet.
class GivenFrame {
 public:
  GivenFrame(const mtu_frame* whole) : whole_(whole) {}
  GivenFrame(const mtu_planes* planes) : planes_(planes) {}

  PlacedFrame placed(const mtu_session_options& options) const;

 private:
  const mtu_frame* whole_ = nullptr;
  const mtu_planes* planes_ = nullptr;
};

}  // namespace mtu
