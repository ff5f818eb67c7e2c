// CorrelationArgmaxWarp and SharedWarp, in either layout (see Note [Two layouts]), and Correlate,
// which is what fusion leaves of the first.

#include "cpu/kernels.h"
#include "cpu/patches.h"
#include "cpu/warp.h"
#include "layers.h"

namespace mtu::ort {
namespace {

using namespace cpu;

void for_cell_rows(const Call& call, Grid grid, const std::function<void(Area)>& work) {
  for_patches(grid.area(), {kCell, grid.width}, kCell, call.parallel(), work);
}

// Warps `source` into output 0, which takes the layout of `detail`.
void warp_like(const Call& call, const Tensor& detail, const Tensor& source,
               Displacements displacements) {
  const Grid grid = displacements.pixels();
  const int channels = detail.channels();
  if (!detail.channels_last()) {
    const Planes from = source.planes(grid, channels), to = call.output_planes(0, grid, channels);
    return for_cell_rows(call, grid, [&](Area area) { warp(from, displacements, to, area); });
  }
  const Warping warping(source, displacements, channels);
  const View warped = call.output_view(0, grid, channels);
  for_cell_rows(call, grid, [&](Area area) { warping.run(warped.cropped(area)); });
}

// Matches inputs 0 and 1 into this output.
Displacements correlate(const Call& call, bool first, int output) {
  const Tensor features = call.input(0);
  const Grid cells = features.grid();
  auto* moves = static_cast<int32_t*>(call.output_planes(output, cells, 2).data);
  kernels().match(features.planes(cells, features.channels()),
                  call.input(first ? 0 : 1).planes(cells, features.channels()), moves,
                  rounding_for(features.type == kHalf, features.channels()), call.parallel());
  return {cells, moves};
}

void correlation_argmax_warp(const Call& call) {
  const bool first = call.input(4).flag();
  warp_like(call, call.input(2), call.input(first ? 2 : 3), correlate(call, first, 1));
}

void shared_warp(const Call& call) {
  const Tensor detail = call.input(0), warped = call.input(1);
  const Displacements displacements = displacements_in(call.input(2));
  if (call.input(3).flag()) return warp_like(call, detail, detail, displacements);
  const Grid grid = displacements.pixels();
  const int channels = warped.channels();
  require(warped.grid().height == grid.height && warped.grid().width == grid.width);
  void* to = warped.channels_last()
                 ? call.output_view(0, grid, channels).data
                 : call.output_planes(0, grid, warped.planes(grid, channels).channels).data;
  const Index part = Index{grid.width} * channels * element_bytes(warped.type == kHalf);
  call.parallel()(grid.height, [&](int i) {
    std::memcpy(static_cast<char*>(to) + i * part, static_cast<char*>(warped.data) + i * part,
                part);
  });
}

}  // namespace

std::vector<Definition> matching_operators() {
  const auto plain = [](Kernel kernel) { return [kernel](const Constants&) { return kernel; }; };
  std::vector<Definition> all;
  for (const Type t : {kFloat, kHalf}) {
    all.push_back(
        {"CorrelationArgmaxWarp", {t, t, t, t, kInt}, {t, kInt}, plain(correlation_argmax_warp)});
    all.push_back({"Correlate", {t, t, kInt}, {kInt}, plain([](const Call& call) {
                     correlate(call, call.input(2).flag(), 0);
                   })});
    all.push_back({"SharedWarp", {t, t, kInt, kInt}, {t}, plain(shared_warp)});
  }
  return all;
}

}  // namespace mtu::ort
