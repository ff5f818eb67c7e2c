// How alike two thumbnails are in their edges and textures, whatever the pan or the exposure.
#pragma once

#include "shared/frame.h"

namespace mtu {

constexpr float kBurntOut = 245;

inline float brightness(const float (&pixel)[3]) {
  return 0.25f * pixel[0] + 0.5f * pixel[1] + 0.25f * pixel[2];
}

// A correlation: near 1 for one scene and near 0.2 for two. The search stops at `enough`.
float likeness(const Thumbnail& a, const Thumbnail& b, float enough);

}  // namespace mtu
