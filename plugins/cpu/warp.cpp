#include "warp.h"

#include "kernels.h"
#include "simd.h"

namespace mtu::cpu {
namespace {

constexpr Index kOutside = -1;
using Sources = std::vector<Index>;

// Calls copy(y, sources) for each row, with the index of the first pixel that each cell copies.
template <typename Copy>
void for_rows(Displacements displacements, Area area, Copy copy) {
  const Grid cells = displacements.cells;
  Sources sources(area.width() / kCell);
  for (int row = area.top; row < area.bottom; ++row) {
    const int32_t* dx = displacements.data + Index{row / kCell} * cells.width;
    const int32_t* dy = dx + cells.pixels();
    int column = area.left / kCell;
    for (Index& source : sources) {
      const Index x = Index{column} + dx[column], y = row + Index{dy[column]} * kCell;
      const bool inside = x >= 0 && x < cells.width && y >= 0 && y < cells.height * kCell;
      source = inside ? (y * cells.width + x) * kCell : kOutside;
      ++column;
    }
    copy(row, sources);
  }
}

// Copies one pixel row of one plane. The fixed size makes each cell a single move.
template <int Bytes>
void gather_line_of(const char* plane, const Sources& sources, char* to) {
  static constexpr char kZeros[kCell * Bytes] = {};
  for (const Index source : sources) {
    std::memcpy(to, source == kOutside ? kZeros : plane + source * Bytes, kCell * Bytes);
    to += kCell * Bytes;
  }
}

void gather_line(const Planes& from, int channel, const Sources& sources, char* to) {
  (from.half ? gather_line_of<2> : gather_line_of<4>)(from.at(channel, 0, 0), sources, to);
}

}  // namespace

void warp(const Planes& from, Displacements displacements, const Planes& to, Area area) {
  for_rows(displacements, area, [&](int y, const Sources& sources) {
    for (int c = 0; c < from.channels; ++c) gather_line(from, c, sources, to.at(c, y, area.left));
  });
}

void warp(const View& from, Displacements displacements, const View& to) {
  const Index run = kCell * from.pixel_bytes;
  for_rows(displacements, to.area, [&](int y, const Sources& sources) {
    char* line = to.at(y, to.area.left);
    for (const Index source : sources) {
      line = source == kOutside ? std::fill_n(line, run, '\0')
                                : std::copy_n(from.data + source * from.pixel_bytes, run, line);
    }
  });
}

void warp(const Planes& from, Displacements displacements, const View& to) {
  const Index line = (divide_up(to.area.width(), 16) | 1) * 16;  // an odd number of cache lines
  const Scratch memory(from.channels * line);
  std::vector<char*> lines;
  for (int c = 0; c < from.channels; ++c) {
    lines.push_back(reinterpret_cast<char*>(memory.get() + c * line));
  }
  for_rows(displacements, to.area, [&](int y, const Sources& sources) {
    // Neighbouring cells mostly move alike, so the middle one tells where the next row will read.
    const Index middle = sources[sources.size() / 2];
    const Index next = middle + from.grid.width - to.area.width() / 2;
    const bool is_known =
        middle != kOutside && next >= 0 && next + to.area.width() <= from.grid.pixels();
    for (int c = 0; c < from.channels; ++c) {
      if (is_known) from.prefetch_line(c, next, to.area.width());
      gather_line(from, c, sources, lines[c]);
    }
    kernels().interleave(lines.data(), from.channels, to, y);
  });
}

}  // namespace mtu::cpu
