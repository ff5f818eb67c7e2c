// The functions of mtu_export/_functions.py that hold a convolution. See Note [Two layouts].

#include <algorithm>

#include "cpu/direct.h"
#include "cpu/layout.h"
#include "cpu/warp.h"
#include "cpu/winograd.h"
#include "layer_weights.h"

namespace mtu::ort {
namespace {

using namespace cpu;

constexpr int kColours = 3;

auto direct(const LayerWeights& layer, int stride, bool relu) {
  return std::make_shared<const Direct>(layer.filter(), layer.bias, stride, relu);
}

Direct::Read reader(View from) {
  return [from](Span span, float* to) {
    std::copy_n(from.at(span.y, span.x), span.count * from.channels, to);
  };
}

Direct::Write writer(View to) {
  return [to](Span span, const float* from, Index stride) {
    copy_pixels(from, stride, span.count, to.at(span.y, span.x), to.channels);
  };
}

Index offset_of(Span span, Grid grid) { return Index{span.y} * grid.width + span.x; }

// Structure and Context. `frames` names the inputs that the layer reads.
Kernel from_frames(const Tensor& weights, const Tensor& bias,
                   std::function<std::vector<int>(const Call&)> frames) {
  const LayerWeights layer = convolution_weights(weights, bias, 3, 0, true);
  require(layer.inputs >= kColours);
  return [=, convolution = direct(layer, 1, true), inputs = layer.inputs,
          outputs = layer.outputs](const Call& call) {
    const Grid grid = call.input(0).grid();
    std::vector<const void*> planes;
    for (const int index : frames(call)) {
      const auto* frame = static_cast<float*>(call.input(index).planes(grid, kColours).data);
      for (int c = 0; c < kColours; ++c) planes.push_back(frame + c * grid.pixels());
    }
    require(static_cast<int>(planes.size()) == inputs);
    const auto read = [&](Span span, float* to) {
      interleave(planes.data(), inputs, false, offset_of(span, grid), span.count, to, inputs);
    };
    convolution->run(grid, read, writer(call.output_view(0, grid, outputs)), call.parallel());
  };
}

Kernel structure(const Constants& constant) {
  return from_frames(constant(1), constant(2), [](const Call&) { return std::vector{0}; });
}

Kernel context(const Constants& constant) {
  return from_frames(constant(7), constant(8), [](const Call& call) {
    return std::vector{0, 1, call.input(6).flag() ? 2 : 5, 3, 4};
  });
}

// Merge, Refine and RefineAdd: the sources, then any skip, then the weights.
template <int Size, int Sources, bool Skip>
Kernel same_size(const Constants& constant) {
  constexpr int kWeights = Sources + Skip;
  const LayerWeights layer =
      convolution_weights(constant(kWeights), constant(kWeights + 1), Size, Sources, true);
  return [convolution = std::make_shared<const Winograd>(layer.filter()), bias = layer.bias,
          inputs = layer.inputs / Sources, outputs = layer.outputs](const Call& call) {
    const Grid grid = call.input(0).grid();
    std::vector<View> sources;
    for (int i = 0; i < Sources; ++i) sources.push_back(call.input(i).view(grid, inputs));
    const View skip = Skip ? call.input(Sources).view(grid, outputs) : View{};
    convolution->run(grid, sources, {{call.output_view(0, grid, outputs), bias.data(), true, skip}},
                     call.parallel());
  };
}

Kernel down(const Constants& constant) {
  const LayerWeights layer = convolution_weights(constant(1), constant(2), 3, 1, true);
  return [convolution = direct(layer, 2, true), inputs = layer.inputs,
          outputs = layer.outputs](const Call& call) {
    const Grid grid = call.input(0).grid();
    convolution->run(grid, reader(call.input(0).view(grid, inputs)),
                     writer(call.output_view(0, convolution->output_grid(grid), outputs)),
                     call.parallel());
  };
}

Kernel up_add(const Constants& constant) {
  const LayerWeights layer = phase_weights(constant(2), constant(3));
  return [convolution = std::make_shared<const Winograd>(layer.filter()), bias = layer.bias,
          inputs = layer.inputs, outputs = layer.outputs / 4](const Call& call) {
    const Grid grid = call.input(0).grid(), doubled{2 * grid.height, 2 * grid.width};
    const View skip = call.input(1).view(doubled, outputs);
    const View result = call.output_view(0, doubled, outputs);
    std::vector<Target> targets;
    for (int i = 0; i < 4; ++i)
      targets.push_back({result.phase(i), bias.data(), true, skip.phase(i)});
    convolution->run(grid, {call.input(0).view(grid, inputs)}, targets, call.parallel());
  };
}

Kernel motion(const Constants& constant) {
  const LayerWeights layer = convolution_weights(constant(2), constant(3), 5, 1, false);
  return [convolution = direct(layer, kCell, true), inputs = layer.inputs,
          outputs = layer.outputs](const Call& call) {
    const Grid grid = call.input(0).grid(), cells = convolution->output_grid(grid);
    require(grid.height >= kCell && grid.width >= kCell);
    const View structure = call.input(0).view(grid, inputs),
               detail = call.input(1).view(grid, inputs);
    const Planes features = call.output_planes(0, cells, outputs);
    const auto read = [&](Span span, float* to) {
      const float* first = structure.at(span.y, span.x);
      std::transform(first, first + span.count * inputs, detail.at(span.y, span.x), to,
                     std::plus());
    };
    const auto write = [&](Span span, const float* from, Index stride) {
      deinterleave(from, stride, span.count, features, cells.pixels(), offset_of(span, cells));
    };
    convolution->run(grid, read, write, call.parallel());
  };
}

// Restore, and RestoreAndKeep, which saves the detail as state while it is in the cache.
template <bool Keep>
Kernel restore(const Constants& constant) {
  const LayerWeights layer = convolution_weights(constant(2), constant(3), 3, 1, false);
  require(layer.outputs == kColours);
  return [convolution = direct(layer, 1, false), inputs = layer.inputs,
          kept_channels = layer.true_inputs](const Call& call) {
    const Grid grid = call.input(0).grid();
    const View detail = call.input(0).view(grid, inputs);
    const auto* frame = static_cast<const float*>(call.input(1).planes(grid, kColours).data);
    const Planes restored = call.output_planes(0, grid, kColours);
    const Planes kept = Keep ? call.output_planes(1, grid, kept_channels) : Planes{};
    const auto write = [&](Span span, const float* from, Index stride) {
      const Index offset = offset_of(span, grid);
      deinterleave(from, stride, span.count, restored, grid.pixels(), offset);
      for (Index start = offset; start < kColours * grid.pixels(); start += grid.pixels()) {
        float* line = static_cast<float*>(restored.data) + start;
        const float* blurry = frame + start;
        for (int x = 0; x < span.count; ++x) line[x] = std::clamp(line[x] + blurry[x], 0.f, 1.f);
      }
      if (Keep)
        deinterleave(detail.at(span.y, span.x), inputs, span.count, kept, grid.pixels(), offset);
    };
    convolution->run(grid, reader(detail), write, call.parallel());
  };
}

}  // namespace

std::vector<Definition> convolution_operators() {
  constexpr Type f = kFloat;
  std::vector<Definition> all;
  for (const Type w : {kFloat, kHalf}) {
    all.insert(all.end(), {
                              {"Structure", {f, w, w}, {f}, structure},
                              {"Context", {f, f, f, f, f, f, kInt, w, w}, {f}, context},
                              {"Merge", {f, f, w, w}, {f}, same_size<5, 2, false>},
                              {"Down", {f, w, w}, {f}, down},
                              {"Refine", {f, w, w}, {f}, same_size<3, 1, false>},
                              {"RefineAdd", {f, f, w, w}, {f}, same_size<3, 1, true>},
                              {"UpAdd", {f, f, w, w}, {f}, up_add},
                              {"Motion", {f, f, w, w}, {w}, motion},
                              {"Restore", {f, f, w, w}, {f}, restore<false>},
                              {"RestoreAndKeep", {f, f, w, w}, {f, w}, restore<true>},
                          });
  }
  return all;
}

}  // namespace mtu::ort
