#include "layers.h"

#include "cpu/patches.h"
#include "cpu/phase_filter.h"

namespace mtu::ort {
namespace {

using namespace cpu;

// A filter and a bias in FP32, with each tensor's channels padded by zeros.
struct Weights {
  std::vector<float> values, bias;
  int inputs, outputs, size, sources;  // the channels are those of one tensor, before padding
  Rounding rounding;

  Weights(const Constants& constant, int index, int side, int tensors, bool transposed)
      : size(side), sources(tensors) {
    const Tensor given = constant(index), given_bias = constant(index + 1);
    const std::vector<int64_t>& shape = given.shape;
    require(shape.size() == 4 && shape[2] == size && shape[3] == size);
    require(shape[!transposed] % sources == 0);
    outputs = static_cast<int>(shape[transposed]);
    inputs = static_cast<int>(shape[!transposed]) / sources;
    rounding = rounding_for(given.type == kHalf, std::max(inputs, outputs));
    require(given_bias.shape == std::vector<int64_t>{outputs});
    bias = given_bias.floats();
    bias.resize(padded(outputs));
    const Index taps = size * size, all_inputs = sources * inputs;
    const std::vector<float> from = given.floats();
    values.resize(taps * padded(outputs) * sources * padded(inputs));
    for (Index output = 0; output < outputs; ++output) {
      for (Index input = 0; input < all_inputs; ++input) {
        const Index old = transposed ? input * outputs + output : output * all_inputs + input;
        const Index now = (output * sources + input / inputs) * padded(inputs) + input % inputs;
        std::copy_n(&from[old * taps], taps, &values[now * taps]);
      }
    }
  }

  Filter filter(int padding) const {
    return Filter::dense(values.data(), padded(outputs), sources * padded(inputs), size, padding);
  }

  Layer layer(const Filter& filter) const {
    return {kernels().winograd(filter, rounding), bias, padded(inputs), padded(outputs), inputs};
  }
};

}  // namespace

Layer Layer::same_size(const Constants& constant, int index, int size, int sources) {
  const Weights weights(constant, index, size, sources, false);
  return weights.layer(weights.filter(size / 2));
}

Layer Layer::from_frames(const Constants& constant, int index, int frames) {
  const Weights weights(constant, index, 3, 1, false);
  require(weights.inputs == frames * kColours);
  Filter filter = weights.filter(1);
  filter.inputs = weights.inputs;
  return weights.layer(filter);
}

Layer Layer::to_frame(const Constants& constant, int index) {
  const Weights weights(constant, index, 3, 1, false);
  require(weights.outputs == kColours);
  Filter filter = weights.filter(1);
  filter.outputs = kColours;
  return weights.layer(filter);
}

Layer Layer::down(const Constants& constant, int index) {
  const Weights weights(constant, index, 3, 1, false);
  return weights.layer(PhaseFilter(weights.filter(1), false).filter);
}

Layer Layer::up(const Constants& constant, int index) {
  const Weights weights(constant, index, 4, 1, true);
  return weights.layer(PhaseFilter(weights.filter(1), true).filter);
}

std::vector<Target> Layer::phase_targets(const View& to, const View& skip) const {
  std::vector<Target> targets;
  for (int i = 0; i < 4; ++i) targets.push_back(target(to.phase(i), skip.phase(i)));
  return targets;
}

void read_frames(const Layer& layer, const std::vector<Planes>& frames, const Target& to) {
  const Patch pixels(to.view.area.grown(1).within(frames[0].grid.area()), layer.inputs);
  const Area area = pixels.view.area;
  std::vector<const char*> lines(layer.true_inputs);
  for (int y = area.top; y < area.bottom; ++y) {
    for (const Planes& frame : frames) frame.prefetch(y + 2, area.left, area.right);
    for (int c = 0; c < layer.true_inputs; ++c) {
      lines[c] = frames[c / kColours].at(c % kColours, y, area.left);
    }
    kernels().interleave(lines.data(), layer.true_inputs, pixels.view, y);
  }
  layer.convolution->run({pixels.view}, {to}, serial);
}

std::vector<Planes> context_frames(const Call& call) {
  std::vector<Planes> frames;
  for (const int index : {0, 1, call.input(6).flag() ? 2 : 5, 3, 4}) {
    frames.push_back(call.input(index).planes(call.input(0).grid(), kColours));
  }
  return frames;
}

MotionLayer::MotionLayer(const Constants& constant, int index) {
  const Weights weights(constant, index, 5, 1, false);
  convolution = kernels().strided(weights.filter(1), weights.bias.data(), kCell, weights.rounding);
  inputs = padded(weights.inputs), outputs = weights.outputs;
}

void MotionLayer::run(const Call& call, Grid grid,
                      const std::function<void(Area, const Take&)>& terms) const {
  require(grid.height >= kCell && grid.width >= kCell);
  const Grid cells{(grid.height + 1) / kCell, (grid.width + 1) / kCell};
  const Planes features = call.output_planes(0, cells, outputs);
  for_patches(cells.area(), {16, 64}, 4, call.parallel(), [&](Area area) {
    terms(convolution->reach(area).within(grid.area()),
          [&](const std::vector<View>& views) { convolution->run(views, features, area); });
  });
}

Displacements displacements_in(const Tensor& tensor) {
  return {tensor.grid(), static_cast<const int32_t*>(tensor.planes(tensor.grid(), 2).data)};
}

Warping::Warping(const Tensor& source, Displacements displacements, int channels)
    : displacements_(displacements) {
  require(channels == padded(source.channels()));
  if (source.channels_last()) {
    pixels_ = source.view(displacements.pixels(), channels);
  } else {
    planes_ = source.planes(displacements.pixels(), source.channels());
  }
}

void Warping::run(const View& to) const {
  pixels_.data ? warp(pixels_, displacements_, to) : warp(planes_, displacements_, to);
}

Restoring::Restoring(const Layer& layer, const Call& call, const Planes& frame, bool keep)
    : layer_(layer),
      frame_(frame),
      restored_(call.output_planes(0, frame_.grid, kColours)),
      kept_(keep ? call.output_planes(1, frame_.grid, layer.true_inputs) : Planes{}) {}

void Restoring::run(const View& detail, Area area) const {
  const Patch change(area, layer_.outputs);
  layer_.convolution->run({detail}, {{change.view, layer_.bias.data()}}, serial);
  kernels().deinterleave(change.view, restored_);
  for (int c = 0; c < kColours; ++c) {
    for (int y = area.top; y < area.bottom; ++y) {
      auto* line = reinterpret_cast<float*>(restored_.at(c, y, area.left));
      const auto* blurry = reinterpret_cast<const float*>(frame_.at(c, y, area.left));
      for (int x = 0; x < area.width(); ++x) {
        line[x] = std::min(std::max(line[x] + blurry[x], 0.f), 1.f);
      }
    }
  }
  if (kept_.data) kernels().deinterleave(detail.cropped(area), kept_);
}

}  // namespace mtu::ort
