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

// Copies one pixel row of one plane. The fixed size makes each cell a single move. The next plane
// has the same sources, so they are fetched meanwhile.
template <int Bytes>
void gather_line_of(const char* plane, const char* next, const Sources& sources, char* to) {
  static constexpr char kZeros[kCell * Bytes] = {};
  for (const Index source : sources) {
    if (source != kOutside) __builtin_prefetch(next + source * Bytes, 0, 2);
    std::memcpy(to, source == kOutside ? kZeros : plane + source * Bytes, kCell * Bytes);
    to += kCell * Bytes;
  }
}

void gather_line(const Planes& from, int channel, const Sources& sources, char* to) {
  const char* next = from.at((channel + 1) % from.channels, 0, 0);
  (from.half ? gather_line_of<2> : gather_line_of<4>)(from.at(channel, 0, 0), next, sources, to);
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
  // Each plane gives many rows before the next is read. Neighbouring cells read the same cache
  // lines in different rows, and those lines would not outlast a turn of all the planes.
  constexpr int kBandRows = 16;
  const int bytes = to.area.width() * static_cast<int>(element_bytes(from.half));
  // An odd number of cache lines, so that the lines of a row fall in different cache sets.
  const Index line = (divide_up(bytes, 64) | 1) * 64;
  const Scratch memory(kBandRows * from.channels * line / sizeof(float));
  const auto line_of = [&](int row, int channel) {
    return reinterpret_cast<char*>(memory.get()) + (row * from.channels + channel) * line;
  };
  std::vector<Sources> band(kBandRows);
  std::vector<const char*> lines(from.channels);
  for (int top = to.area.top; top < to.area.bottom; top += kBandRows) {
    const Area area = to.area.within({top, to.area.left, top + kBandRows, to.area.right});
    for_rows(displacements, area, [&](int y, const Sources& sources) { band[y - top] = sources; });
    for (int c = 0; c < from.channels; ++c) {
      for (int row = 0; row < area.height(); ++row) {
        gather_line(from, c, band[row], line_of(row, c));
      }
    }
    for (int row = 0; row < area.height(); ++row) {
      for (int c = 0; c < from.channels; ++c) lines[c] = line_of(row, c);
      kernels().interleave(lines.data(), from.channels, to, top + row);
    }
  }
}

}  // namespace mtu::cpu
