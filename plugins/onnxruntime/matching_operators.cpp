// CorrelationArgmaxWarp and SharedWarp, in either layout (see Note [Two layouts]).

#include <algorithm>

#include "cpu/half.h"
#include "cpu/match.h"
#include "cpu/simd.h"
#include "cpu/warp.h"
#include "kernel.h"

namespace mtu::ort {
namespace {

using namespace cpu;

Grid pixels_of(Grid cells) { return {cells.height * kCell, cells.width * kCell}; }

// Warps `source` into output 0, which takes the layout of `detail`.
void warp_like(const Call& call, const Tensor& detail, const Tensor& source,
               Displacements displacements) {
  const Grid grid = pixels_of(displacements.cells);
  const int channels = detail.channels();
  if (!detail.channels_last()) {
    require(source.type == detail.type);
    return warp(source.planes(grid, channels), displacements, call.output_planes(0, grid, channels),
                call.parallel());
  }
  const View warped = call.output_view(0, grid, channels);
  if (source.channels_last()) {
    return warp(source.view(grid, channels), displacements, warped, call.parallel());
  }
  require(has_avx2() && channels == std::max(source.channels(), kLanes));
#ifdef __x86_64__
  warp(source.planes(grid, source.channels()), displacements, warped, call.parallel());
#endif
}

void correlation_argmax_warp(const Call& call) {
  const Tensor features = call.input(0), detail = call.input(2);
  const bool first = call.input(4).flag();
  const Grid cells = features.grid();
  auto* displacement = static_cast<int32_t*>(call.output_planes(1, cells, 2).data);
  match(cells, features.planes(cells, features.channels()),
        call.input(first ? 0 : 1).planes(cells, features.channels()), displacement,
        call.parallel());
  warp_like(call, detail, first ? detail : call.input(3), {cells, displacement});
}

void shared_warp(const Call& call) {
  const Tensor detail = call.input(0), warped = call.input(1), displacement = call.input(2);
  const Grid cells = displacement.grid(), grid = pixels_of(cells);
  const auto* moves = static_cast<const int32_t*>(displacement.planes(cells, 2).data);
  if (call.input(3).flag()) return warp_like(call, detail, detail, {cells, moves});
  const int channels = warped.channels();
  require(warped.grid().height == grid.height && warped.grid().width == grid.width);
  void* to = warped.channels_last()
                 ? call.output_view(0, grid, channels).data
                 : call.output_planes(0, grid, warped.planes(grid, channels).channels).data;
  const Index part = Index{grid.width} * channels * (warped.type == kHalf ? 2 : 4);
  call.parallel()(grid.height, [&](int i) {
    std::memcpy(static_cast<char*>(to) + i * part, static_cast<char*>(warped.data) + i * part,
                part);
  });
}

}  // namespace

std::vector<Definition> matching_operators() {
  const auto plain = [](Kernel kernel) { return [kernel](const Constants&) { return kernel; }; };
  std::vector<Definition> all;
  // The file's precision, and that of the tensors between layers.
  for (const auto& [stored, flowing] :
       {std::pair{kFloat, kFloat}, {kHalf, kFloat}, {kHalf, kHalf}}) {
    all.push_back({"CorrelationArgmaxWarp",
                   {stored, stored, flowing, stored, kInt},
                   {flowing, kInt},
                   plain(correlation_argmax_warp)});
    if (stored != flowing) continue;
    all.push_back({"SharedWarp", {flowing, flowing, kInt, kInt}, {flowing}, plain(shared_warp)});
  }
  return all;
}

}  // namespace mtu::ort
