// A frame of planar video, as colour.cpp converts it.
#pragma once

// Python declares this structure too, and the two must agree.
struct MtuPicture {
  char* planes[3];  // The last two are null in a grey picture.
  long long strides[3];
  int width, height, bits;
  int shift_x, shift_y;    // Chroma has one sample for 2^shift pixels in that direction.
  float site_x, site_y;    // The first chroma sample lies here, counted in pixels.
  float to_rgb[3][4];      // This takes the three samples and a constant 1 to 16-bit RGB.
  float from_rgb[3][3];    // This is its inverse, for differences.
  int first_row, end_row;  // Only these rows are converted. Each begins or ends a row of chroma.
};
