// Operators that run several layers on one patch at a time, so that the full-size maps between
// those layers are never stored. No file names them: runtime/cpp/common/model/fusion.cpp puts them
// in.

#include "cpu/patches.h"
#include "layers.h"

namespace mtu::ort {
namespace {

using namespace cpu;

constexpr int kMergeSize = 5, kMergeTiles = 24;  // a whole number of any of Merge's tiles
// Larger patches would repeat less work in their margins, but would not fit in the cache.
constexpr Grid kMergedPatch{48, 192}, kRestoredPatch{54, 222};

Layer frame_layer(const Constants& constant, int index, int frames, int outputs) {
  const Layer layer = Layer::from_frames(constant, index, frames);
  require(layer.outputs == outputs);
  return layer;
}

// The inputs are Context's inputs and weights, then Structure's, then Merge's weights.
Kernel merge_frames(const Constants& constant) {
  const Layer merge = Layer::same_size(constant, 12, kMergeSize, 2);
  return [merge, context = frame_layer(constant, 7, 5, merge.inputs),
          structure = frame_layer(constant, 10, 1, merge.inputs)](const Call& call) {
    const std::vector<Planes> frames = context_frames(call);
    const Planes frame = call.input(9).planes(frames[0].grid, kColours);
    const View result = call.output_view(0, frame.grid, merge.outputs);
    for_patches(result.area, kMergedPatch, kMergeTiles, call.parallel(), [&](Area area) {
      const Area read = area.grown(kMergeSize / 2).within(result.area);
      const Patch own(read, merge.inputs, result.half), temporal(read, merge.inputs, result.half);
      read_frames(structure, {frame}, structure.target(own.view));
      read_frames(context, frames, context.target(temporal.view));
      merge.convolution->run({own.view, temporal.view}, {merge.target(result.cropped(area))},
                             serial);
    });
  };
}

// The inputs are Merge's own input; the detail to warp on a first frame, and on others; the
// displacement; the first-frame flag; Merge's weights.
Kernel merge_warped(const Constants& constant) {
  return [merge = Layer::same_size(constant, 5, kMergeSize, 2)](const Call& call) {
    const Displacements moves = displacements_in(call.input(3));
    const View own = call.input(0).view(moves.pixels(), merge.inputs);
    const Warping warping(call.input(call.input(4).flag() ? 1 : 2), moves, merge.inputs);
    const View result = call.output_view(0, moves.pixels(), merge.outputs);
    for_patches(result.area, kMergedPatch, kMergeTiles, call.parallel(), [&](Area area) {
      Area read = area.grown(kMergeSize / 2);
      read.left = area.left - kCell, read.right = area.right + kCell;
      const Patch warped(read.within(result.area), merge.inputs, result.half);
      warping.run(warped.view);
      merge.convolution->run({own, warped.view}, {merge.target(result.cropped(area))}, serial);
    });
  };
}

// The inputs are Structure's input and weights, then the detail and Motion's weights. Structure is
// cheaper to compute again than to keep.
Kernel motion_from_frame(const Constants& constant) {
  const MotionLayer motion(constant, 4);
  return [motion, structure = frame_layer(constant, 1, 1, motion.inputs)](const Call& call) {
    const Planes frame = call.input(0).planes(call.input(0).grid(), kColours);
    const View detail = call.input(3).view(frame.grid, motion.inputs);
    motion.run(call, frame.grid, [&](Area area, const MotionLayer::Take& take) {
      const Patch sum(area, motion.inputs);
      read_frames(structure, {frame}, structure.target(sum.view, detail));
      take({sum.view});
    });
  };
}

// The inputs are UpAdd's inputs and weights, then the frame and Restore's weights.
template <bool Keep>
Kernel up_restore(const Constants& constant) {
  const Layer up = Layer::up(constant, 2), last = Layer::to_frame(constant, 5);
  require(up.outputs == last.inputs);
  return [up, last](const Call& call) {
    const Grid grid = call.input(0).grid(), doubled{2 * grid.height, 2 * grid.width};
    const View source = call.input(0).view(grid, up.inputs);
    const View skip = call.input(1).view(doubled, up.outputs);
    const Restoring restoring(last, call, call.input(4).planes(doubled, kColours), Keep);
    for_patches(skip.area, kRestoredPatch, 6, call.parallel(), [&](Area area) {
      const Patch detail(area.grown(1).within(skip.area), up.outputs, skip.half);
      up.convolution->run({source}, up.phase_targets(detail.view, skip), serial);
      restoring.run(detail.view, area);
    });
  };
}

}  // namespace

std::vector<Definition> fused_operators() {
  constexpr Type f = kFloat;
  std::vector<Definition> all;
  for (const Type t : {kFloat, kHalf}) {
    all.insert(
        all.end(),
        {
            {"MergeFrames", {f, f, f, f, f, f, kInt, t, t, f, t, t, t, t}, {t}, merge_frames},
            {"MergeWarped", {t, t, t, kInt, kInt, t, t}, {t}, merge_warped},
            {"MotionFromFrame", {f, t, t, t, t, t}, {t}, motion_from_frame},
            {"UpRestore", {t, t, t, t, f, t, t}, {f}, up_restore<false>},
            {"UpRestoreAndKeep", {t, t, t, t, f, t, t}, {f, t}, up_restore<true>},
        });
  }
  return all;
}

}  // namespace mtu::ort
