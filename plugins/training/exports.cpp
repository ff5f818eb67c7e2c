// The convolution kernels for mtu_train, which calls them through ctypes. Not a public interface.

#include "cpu/winograd.h"
#include "weight_gradient.h"

using namespace mtu::cpu;

// Mirrored by _Layer in mtu_train/_fast_layers.py. A side with four phases is twice as large.
struct MtuLayer {
  int images, height, width, size, inputs, input_phases, outputs, output_phases;
};

namespace {

std::vector<View> views(const float* data, Grid grid, int channels, int phases) {
  if (phases == 1) return {View::dense(data, grid, channels)};
  const View whole = View::dense(data, {2 * grid.height, 2 * grid.width}, channels);
  return {whole.phase(0), whole.phase(1), whole.phase(2), whole.phase(3)};
}

void convolve(Grid grid, const Filter& filter, const std::vector<View>& sources,
              const std::vector<View>& outputs, const float* bias, bool relu) {
  std::vector<Target> targets;
  for (const View& view : outputs) targets.push_back({view, bias, relu});
  Winograd(filter).run(grid, sources, targets, [](int count, const auto& task) {
    for (int i = 0; i < count; ++i) task(i);
  });
}

}  // namespace

// Weights and their gradients are size x size x inputs x outputs, counting every phase.
#pragma GCC visibility push(default)
extern "C" {

int mtu_training_supported() { return has_avx2(); }

void mtu_training_forward(const MtuLayer* layer, const float* input, const float* weights,
                          const float* bias, float* output, int relu) {
  const auto [images, height, width, size, inputs, input_phases, outputs, output_phases] = *layer;
  const Grid grid{height, width, images};
  const int k = inputs * input_phases, n = outputs * output_phases;
  convolve(grid, {weights, n, k, size, 1, n, size * k * n, k * n},
           views(input, grid, inputs, input_phases), views(output, grid, outputs, output_phases),
           bias, relu);
}

void mtu_training_backward(const MtuLayer* layer, const float* input, const float* weights,
                           const float* output_gradient, float* input_gradient,
                           float* weights_gradient) {
  const auto [images, height, width, size, inputs, input_phases, outputs, output_phases] = *layer;
  const Grid grid{height, width, images};
  const int k = inputs * input_phases, n = outputs * output_phases;
  const std::vector<View> gradients = views(output_gradient, grid, outputs, output_phases);
  weight_gradient(grid, size, views(input, grid, inputs, input_phases), gradients,
                  weights_gradient);
  if (!input_gradient) return;
  const Filter turned{weights + (size * size - 1) * k * n, k, n, size, n, 1, -size * k * n, -k * n};
  convolve(grid, turned, gradients, views(input_gradient, grid, inputs, input_phases), nullptr,
           false);
}
}
#pragma GCC visibility pop
