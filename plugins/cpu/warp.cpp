#include "warp.h"

#include <algorithm>
#include <vector>

#include "half.h"
#include "layout.h"
#include "simd.h"

namespace mtu::cpu {
namespace {

constexpr Index kOutside = -1;

// For each cell of a row, the index of the first pixel that it copies.
std::vector<Index> sources_of_row(Displacements displacements, int row) {
  const Grid cells = displacements.cells;
  const int32_t* dx = displacements.data + Index{row} * cells.width;
  const int32_t* dy = dx + cells.pixels();
  std::vector<Index> sources(cells.width);
  for (int column = 0; column < cells.width; ++column) {
    const Index x = Index{column} + dx[column], y = Index{row} + dy[column];
    const bool inside = x >= 0 && x < cells.width && y >= 0 && y < cells.height;
    sources[column] = inside ? (y * cells.width * kCell + x) * kCell : kOutside;
  }
  return sources;
}

// One pixel row of one plane. The fixed size makes each cell a single move.
template <int Bytes>
void gather_line_of(const char* plane, const std::vector<Index>& sources, char* to) {
  static constexpr char kZeros[kCell * Bytes] = {};
  for (const Index source : sources) {
    std::memcpy(to, source == kOutside ? kZeros : plane + source * Bytes, kCell * Bytes);
    to += kCell * Bytes;
  }
}

void gather_line(const Planes& from, Index offset, const std::vector<Index>& sources, void* to) {
  (from.half ? gather_line_of<2> : gather_line_of<4>)(static_cast<const char*>(from.data) +
                                                          offset * element_bytes(from),
                                                      sources, static_cast<char*>(to));
}

}  // namespace

void warp(const Planes& from, Displacements displacements, const Planes& to,
          const Parallel& parallel) {
  const Index width = displacements.cells.width * kCell;
  const Index plane = displacements.cells.pixels() * kCell * kCell;
  parallel(displacements.cells.height, [&](int row) {
    const std::vector<Index> sources = sources_of_row(displacements, row);
    for (int c = 0; c < from.channels; ++c) {
      for (int y = 0; y < kCell; ++y) {
        const Index start = c * plane + (row * kCell + y) * width;
        gather_line(from, c * plane + y * width, sources,
                    static_cast<char*>(to.data) + start * element_bytes(to));
      }
    }
  });
}

void warp(const View& from, Displacements displacements, const View& to, const Parallel& parallel) {
  const int run = kCell * from.channels;
  parallel(displacements.cells.height, [&](int row) {
    const std::vector<Index> sources = sources_of_row(displacements, row);
    for (int y = 0; y < kCell; ++y) {
      float* line = to.at(row * kCell + y, 0);
      for (const Index source : sources) {
        line = source == kOutside ? std::fill_n(line, run, 0.f)
                                  : std::copy_n(from.at(y, 0) + source * from.channels, run, line);
      }
    }
  });
}

#ifdef __x86_64__
void warp(const Planes& from, Displacements displacements, const View& to,
          const Parallel& parallel) {
  constexpr int kPixelsPerPass = 64;  // a pass's pixels stay in the nearest cache
  const int width = displacements.cells.width * kCell;
  const Index plane = displacements.cells.pixels() * kCell * kCell;
  const Index line = (divide_up(width, 16) | 1) * 16;
  parallel(displacements.cells.height, [&](int row) {
    const std::vector<Index> sources = sources_of_row(displacements, row);
    float* lines = scratch(from.channels * line);
    std::vector<const void*> planes(from.channels);
    for (int y = 0; y < kCell; ++y) {
      for (int c = 0; c < from.channels; ++c) {
        planes[c] = lines + c * line;
        gather_line(from, c * plane + Index{y} * width, sources, lines + c * line);
      }
      for (int x = 0; x < width; x += kPixelsPerPass) {
        interleave(planes.data(), from.channels, from.half, x, std::min(kPixelsPerPass, width - x),
                   to.at(row * kCell + y, x), to.channels);
      }
    }
  });
}
#endif

}  // namespace mtu::cpu
