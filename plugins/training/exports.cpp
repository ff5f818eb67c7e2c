// The convolution kernels that mtu_train calls through ctypes. This is not a public interface.

#include <optional>

#include "cpu/kernels.h"
#include "cpu/phase_filter.h"

using namespace mtu::cpu;

// Python declares this as LayerShape, in mtu_runtime/_native/declarations.py.
// Pixels are dense and channels-last.
struct MtuShape {
  int images, height, width;  // of the input
  int outputs, inputs, size;
  int output_stride, input_stride, row_stride, column_stride;  // of the weights
  int scale;  // 1 for a transposed layer of stride 2, -1 for a plain one, else 0
};

namespace {

class Layer {
 public:
  Layer(const MtuShape& s, const float* weights)
      : shape_(s), given_{weights,         s.outputs,      s.inputs,     s.size,         s.size / 2,
                          s.output_stride, s.input_stride, s.row_stride, s.column_stride} {
    if (s.scale) phased_.emplace(given_, s.scale > 0);
  }

  const Filter& filter() const { return phased_ ? phased_->filter : given_; }

  std::vector<View> input(const float* data) const {
    return views(data, shape_.inputs, {shape_.height, shape_.width}, shape_.scale < 0);
  }
  std::vector<View> output(const float* data) const {
    return views(data, shape_.outputs, output_grid(), shape_.scale > 0);
  }
  Index output_pixels() const { return shape_.images * output_grid().pixels(); }

  // Writes size x size x inputs x outputs floats.
  void weight_gradient(const float* pixels, const float* gradient, float* result) const {
    const Filter& used = filter();
    const Scratch of_phases(phased_ ? Index{4} * used.inputs * used.outputs : 0);
    kernels().weight_gradient(used.size, used.padding, input(pixels), output(gradient),
                              phased_ ? of_phases.get() : result);
    if (!phased_) return;
    phased_->for_weights([&](Index here, Index there) { result[there] = of_phases.get()[here]; },
                         Filter::by_tap(result, shape_.outputs, shape_.inputs, shape_.size, 1));
  }

 private:
  Grid output_grid() const {
    const auto scaled = [&](int side) { return ((side << (shape_.scale + 1)) + 1) / 2; };
    return {scaled(shape_.height), scaled(shape_.width)};
  }

  std::vector<View> views(const float* data, int channels, Grid grid, bool phases) const {
    const View whole = View::dense(data, false, channels, grid.area(), shape_.images);
    return phases ? whole.phases() : std::vector{whole};
  }

  MtuShape shape_;
  Filter given_;
  std::optional<PhaseFilter> phased_;
};

void convolve(const Filter& filter, Rounding rounding, const std::vector<View>& sources,
              const std::vector<View>& outputs, const float* bias, bool relu) {
  std::vector<Target> targets;
  for (const View& view : outputs) targets.push_back({view, bias, relu});
  kernels().winograd(filter, rounding)->run(sources, targets, serial);
}

}  // namespace

#pragma GCC visibility push(default)
extern "C" {

void mtu_training_forward(const MtuShape* shape, const float* input, const float* weights,
                          const float* bias, float* output, int relu) {
  const Layer layer(*shape, weights);
  convolve(layer.filter(), Rounding::kFine, layer.input(input), layer.output(output), bias, relu);
}

// `output` is given if the layer has a ReLU, and `input_gradient` if it is wanted.
void mtu_training_backward(const MtuShape* shape, const float* input, const float* weights,
                           const float* output, const float* output_gradient, float* input_gradient,
                           float* weights_gradient, float* bias_gradient) {
  const Layer layer(*shape, weights);
  const Scratch gated(output ? layer.output_pixels() * shape->outputs : 0);
  kernels().bias_gradient(output_gradient, output, layer.output_pixels(), shape->outputs,
                          gated.get(), bias_gradient);
  const float* gradient = output ? gated.get() : output_gradient;
  layer.weight_gradient(input, gradient, weights_gradient);
  if (!input_gradient) return;
  // The 3x3 layers' maps are too small in training to fill the larger tiles of coarse rounding.
  const Rounding rounding = shape->size == 3 ? Rounding::kFine : Rounding::kCoarse;
  convolve(layer.filter().transposed(), rounding, layer.output(gradient),
           layer.input(input_gradient), nullptr, false);
}
}
#pragma GCC visibility pop
