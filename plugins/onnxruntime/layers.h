// The network's kinds of layer, with their weights as the CPU kernels want them. Each works on a
// whole map or on a patch of one, so that operators can run them alone or one after another.
#pragma once

#include <memory>
#include <vector>

#include "cpu/kernels.h"
#include "cpu/warp.h"
#include "kernel.h"

namespace mtu::ort {

constexpr int kColours = 3;

// The channels that a channels-last tensor really has. See Note [Two layouts].
constexpr int padded(int channels) { return std::max(channels, cpu::kLeastChannels); }

// A Winograd convolution whose weights are input `index` of an operator, and whose bias is the
// next.
struct Layer {
  std::shared_ptr<const cpu::Convolution> convolution;
  std::vector<float> bias;
  int inputs, outputs;  // the channels of one tensor, with padding
  int true_inputs;

  // A layer of stride 1, which reads `sources` tensors as if they were concatenated.
  static Layer same_size(const Constants& constant, int index, int size, int sources = 1);
  // The layers that read frames, and the one that writes a frame.
  static Layer from_frames(const Constants& constant, int index, int frames);
  static Layer to_frame(const Constants& constant, int index);
  // A layer of stride 2, and a transposed one. See Note [Phases].
  static Layer down(const Constants& constant, int index);
  static Layer up(const Constants& constant, int index);

  cpu::Target target(const cpu::View& to, const cpu::View& skip = {}) const {
    return {to, bias.data(), true, skip};
  }
  std::vector<cpu::Target> phase_targets(const cpu::View& to, const cpu::View& skip) const;
};

// Runs a layer that reads frames, for a patch of its result.
void read_frames(const Layer& layer, const std::vector<cpu::Planes>& frames, const cpu::Target& to);

// The frames that Context reads, from an operator whose inputs start as Context's do.
std::vector<cpu::Planes> context_frames(const Call& call);

struct MotionLayer {
  std::shared_ptr<const cpu::StridedConvolution> convolution;
  int inputs, outputs;

  MotionLayer(const Constants& constant, int index);

  // Makes output 0. `terms` calls back with the maps to be summed, for an area of the input.
  using Take = std::function<void(const std::vector<cpu::View>&)>;
  void run(const Call& call, cpu::Grid grid,
           const std::function<void(cpu::Area, const Take&)>& terms) const;
};

cpu::Displacements displacements_in(const Tensor& tensor);

// Warps a tensor of either layout into patches of a channels-last map.
class Warping {
 public:
  Warping(const Tensor& source, cpu::Displacements displacements, int channels);
  void run(const cpu::View& to) const;

 private:
  cpu::Displacements displacements_;
  cpu::View pixels_;
  cpu::Planes planes_;
};

// The last layer. It makes output 0, and may save the detail as output 1 while that is in the
// cache.
class Restoring {
 public:
  Restoring(const Layer& layer, const Call& call, const cpu::Planes& frame, bool keep);
  void run(const cpu::View& detail, cpu::Area area) const;

 private:
  const Layer& layer_;
  cpu::Planes frame_, restored_, kept_;
};

}  // namespace mtu::ort
