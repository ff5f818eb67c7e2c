// Convolutions padded by one pixel, as plain matrix products: for the strided layers, and for those
// with too few channels to repay Winograd's transforms. Needs AVX2.
#pragma once

#include <vector>

#include "packed_matrix.h"
#include "tensor.h"

namespace mtu::cpu {

// Pixels side by side in one row.
struct Span {
  int y, x, count;
};

class Direct {
 public:
  // Writes a span of the input as dense channels-last pixels. It may write eight floats too many.
  using Read = std::function<void(Span, float* pixels)>;
  // Takes a span of the output, with its bias and any ReLU applied.
  using Write = std::function<void(Span, const float* pixels, Index pixel_stride)>;

  Direct(const Filter& filter, std::vector<float> bias, int stride, bool relu);

  Grid output_grid(Grid input) const;
  void run(Grid input, const Read& read, const Write& write, const Parallel& parallel) const;

 private:
  void run_band(Grid input, Span first_row, int rows, const Read& read, const Write& write) const;

  int size_, stride_, inputs_;
  bool relu_;
  Packing packing_;
  Floats weights_;
  std::vector<float> bias_;
};

// Copies a span into `to`, whose pixels may be wider or narrower than those of `from`.
void copy_pixels(const float* from, Index from_stride, int count, float* to, int channels);

}  // namespace mtu::cpu
