// The functions of mtu_export/_functions.py that hold a convolution. See Note [Two layouts].

#include "cpu/patches.h"
#include "layers.h"

namespace mtu::ort {
namespace {

using namespace cpu;

constexpr Grid kPatch{24, 192};

// Runs Structure and Context, the layers that read frames.
Kernel from_frames(const Layer& layer, std::function<std::vector<Planes>(const Call&)> frames_of) {
  return [=](const Call& call) {
    const std::vector<Planes> frames = frames_of(call);
    const View result = call.output_view(0, frames[0].grid, layer.outputs);
    for_patches(result.area, kPatch, 6, call.parallel(),
                [&](Area area) { read_frames(layer, frames, layer.target(result.cropped(area))); });
  };
}

Kernel structure(const Constants& constant) {
  return from_frames(Layer::from_frames(constant, 1, 1), [](const Call& call) {
    return std::vector{call.input(0).planes(call.input(0).grid(), kColours)};
  });
}

Kernel context(const Constants& constant) {
  return from_frames(Layer::from_frames(constant, 7, 5), context_frames);
}

// Runs Merge, Refine and RefineAdd. The inputs are the sources, any skip, and then the weights.
template <int Size, int Sources, bool Skip>
Kernel same_size(const Constants& constant) {
  return [layer = Layer::same_size(constant, Sources + Skip, Size, Sources)](const Call& call) {
    const Grid grid = call.input(0).grid();
    std::vector<View> sources;
    for (int i = 0; i < Sources; ++i) sources.push_back(call.input(i).view(grid, layer.inputs));
    const View skip = Skip ? call.input(Sources).view(grid, layer.outputs) : View{};
    layer.convolution->run(sources, {layer.target(call.output_view(0, grid, layer.outputs), skip)},
                           call.parallel());
  };
}

Kernel down(const Constants& constant) {
  return [layer = Layer::down(constant, 1)](const Call& call) {
    const Grid grid = call.input(0).grid();
    const Grid halved{divide_up(grid.height, 2), divide_up(grid.width, 2)};
    layer.convolution->run(call.input(0).view(grid, layer.inputs).phases(),
                           {layer.target(call.output_view(0, halved, layer.outputs))},
                           call.parallel());
  };
}

Kernel up_add(const Constants& constant) {
  return [layer = Layer::up(constant, 2)](const Call& call) {
    const Grid grid = call.input(0).grid(), doubled{2 * grid.height, 2 * grid.width};
    const View skip = call.input(1).view(doubled, layer.outputs);
    layer.convolution->run({call.input(0).view(grid, layer.inputs)},
                           layer.phase_targets(call.output_view(0, doubled, layer.outputs), skip),
                           call.parallel());
  };
}

Kernel motion(const Constants& constant) {
  return [layer = MotionLayer(constant, 2)](const Call& call) {
    const Grid grid = call.input(0).grid();
    const std::vector terms{call.input(0).view(grid, layer.inputs),
                            call.input(1).view(grid, layer.inputs)};
    layer.run(call, grid, [&](Area, const MotionLayer::Take& take) { take(terms); });
  };
}

template <bool Keep>
Kernel restore(const Constants& constant) {
  return [layer = Layer::to_frame(constant, 2)](const Call& call) {
    const Grid grid = call.input(0).grid();
    const View detail = call.input(0).view(grid, layer.inputs);
    const Restoring restoring(layer, call, call.input(1).planes(grid, kColours), Keep);
    for_patches(detail.area, kPatch, 6, call.parallel(),
                [&](Area area) { restoring.run(detail, area); });
  };
}

}  // namespace

std::vector<Definition> convolution_operators() {
  constexpr Type f = kFloat;
  std::vector<Definition> all;
  for (const Type t : {kFloat, kHalf}) {
    all.insert(all.end(), {
                              {"Structure", {f, t, t}, {t}, structure},
                              {"Context", {f, f, f, f, f, f, kInt, t, t}, {t}, context},
                              {"Merge", {t, t, t, t}, {t}, same_size<5, 2, false>},
                              {"Down", {t, t, t}, {t}, down},
                              {"Refine", {t, t, t}, {t}, same_size<3, 1, false>},
                              {"RefineAdd", {t, t, t, t}, {t}, same_size<3, 1, true>},
                              {"UpAdd", {t, t, t, t}, {t}, up_add},
                              {"UpAddInPlace", {t, t, t, t}, {t}, up_add, true},
                              {"Motion", {t, t, t, t}, {t}, motion},
                              {"Restore", {t, f, t, t}, {f}, restore<false>},
                              {"RestoreAndKeep", {t, f, t, t}, {f, t}, restore<true>},
                          });
  }
  return all;
}

}  // namespace mtu::ort
