// The vector kernels, in the widest form that this CPU runs. docs/kernels.md explains their words.
//
// Note [Phases]
// A map's four phases are every second pixel of it, from each corner of a 2x2 block. A layer of
// stride 2 is a 2x2 convolution with its input's phases as sources, and a transposed one is a 2x2
// convolution with its output's phases as targets. So Winograd's method serves both.
#pragma once

#include <memory>
#include <vector>

#include "tensor.h"

namespace mtu::cpu {

// A target receives relu(sum + bias) + skip, where the bias and the skip may be absent. A skip
// covers the view's area. With a ReLU, it may be the view itself.
struct Target {
  View view;
  const float* bias = nullptr;
  bool relu = false;
  View skip = {};
};

// The sources' channels follow one another, and so do the targets'. A filter may have fewer than
// kLeastChannels: the source's others are then ignored, and the target's receive rubbish.
class Convolution {
 public:
  virtual ~Convolution() = default;
  virtual void run(const std::vector<View>& sources, const std::vector<Target>& targets,
                   const Parallel& parallel) const = 0;
};

// Convolves the sum of some maps. The result takes a bias and a ReLU, and fills `area` of `to`.
class StridedConvolution {
 public:
  virtual ~StridedConvolution() = default;
  virtual Area reach(Area area) const = 0;  // the input that an area of output reads
  virtual void run(const std::vector<View>& terms, const Planes& to, Area area) const = 0;
};

// A convolution is faster if it may round about as much as FP16 storage does.
// With kWords it may also multiply 16-bit integers, which rounds ten times as much.
enum class Rounding { kFine, kCoarse, kWords };

// The fastest way that suits an FP16 or an FP32 file on this CPU, for maps of this many channels.
Rounding rounding_for(bool half, int channels);

struct Kernels {
  const char* name;

  // Makes a convolution of stride 1 and size 2, 3 or 5.
  std::unique_ptr<Convolution> (*winograd)(const Filter& filter, Rounding rounding);
  std::unique_ptr<StridedConvolution> (*strided)(const Filter& filter, const float* bias,
                                                 int stride, Rounding rounding);

  // Fills row y from a line of each channel, in the view's precision. Further channels are zero.
  void (*interleave)(const char* const* lines, int channels, const View& to, int y);
  // Copies the view's area, and as many channels as `to` has. An FP16 view needs FP16 planes.
  void (*deinterleave)(const View& from, const Planes& to);
  void (*widen)(const Half* from, Index count, float* to);

  // Writes each cell's best displacement: a plane of dx, then one of dy.
  void (*match)(const Planes& features, const Planes& previous, int32_t* displacement,
                Rounding rounding, const Parallel& parallel);

  // Writes the gradient of a Winograd convolution's weights: size x size x inputs x outputs floats.
  void (*weight_gradient)(int size, int padding, const std::vector<View>& sources,
                          const std::vector<View>& output_gradients, float* result);
  // Sums dense FP32 pixels into `sums`. With `active`, it first copies them to `gated`, with zeros
  // wherever `active` is not positive.
  void (*bias_gradient)(const float* gradient, const float* active, Index pixels, int channels,
                        float* gated, float* sums);
};

const Kernels& kernels();

}  // namespace mtu::cpu
