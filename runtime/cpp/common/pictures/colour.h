// Pictures to RGB and back on the host, for sessions and for mtu-run alike.
#pragma once

#include <cstdint>

#include "shared/picture.h"

namespace mtu {

// The part of a picture to convert. Each of its ends begins or ends a row of chroma.
struct Band {
  int first_row, end_row;
};

// The RGB is that of the whole picture, interleaved and with no gaps.
void to_rgb(const Picture& picture, Band band, uint16_t* rgb);
// See Note [Only the change goes back].
void add_change(const Picture& picture, Band band, const uint16_t* before, const uint16_t* after);

}  // namespace mtu
