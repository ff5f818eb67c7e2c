// Note [Scores as matrix products]
// Four cells side by side search 24 columns between them, so for each dy their scores are one 4x24
// matrix product. Each cell's row is stored shifted by its place among the four, which lines up the
// same dx in the same lane. Window sums and the argmax then run along whole vectors, over the last
// five rows of a narrow strip, so the 441 score maps never exist.

#include "match.h"

#include <algorithm>
#include <cmath>
#include <limits>

#include "gemm.h"
#include "half.h"

namespace mtu::cpu {
namespace {

constexpr int kRadius = 10, kSpan = 2 * kRadius + 1, kWindow = 5, kHalo = kWindow / 2;
constexpr int kGroup = 4, kVectors = 3, kSlots = kVectors * kLanes;
constexpr int kCellFloats = kSpan * kSlots + 3 * kLanes;  // an odd number of cache lines
constexpr int kStripColumns = 40, kStripRows = 48;
constexpr int kScoredColumns = kStripColumns + 2 * kHalo;
constexpr int kSearchedColumns = kScoredColumns + 2 * kRadius;
constexpr float kNormFloor = 1e-12f;

struct Job {
  Grid cells;
  Planes features, previous;
  int32_t* displacement;
};

// One row of unit vectors as `Columns` floats for each channel, zero outside the map.
template <int Columns>
MTU_INLINE void normalise_row(const Planes& planes, Grid cells, int y, int left, float* row) {
  std::fill_n(row, Index{planes.channels} * Columns, 0.f);
  if (y < 0 || y >= cells.height) return;
  const int begin = std::max(left, 0), count = std::min(left + Columns, cells.width) - begin;
  float norms[Columns] = {};
  for (int c = 0; c < planes.channels; ++c) {
    const Index at = c * cells.pixels() + Index{y} * cells.width + begin;
    float* line = row + Index{c} * Columns;
    if (planes.half) {
      widen(static_cast<const uint16_t*>(planes.data) + at, count, line + begin - left);
    } else {
      std::copy_n(static_cast<const float*>(planes.data) + at, count, line + begin - left);
    }
    // The next row of each channel is far from this one, where the hardware does not look.
    const char* next = static_cast<const char*>(planes.data) + at * element_bytes(planes);
    if (y + 1 < cells.height) next += cells.width * element_bytes(planes);
    for (int byte = 0; byte < count * element_bytes(planes); byte += 64)
      __builtin_prefetch(next + byte);
    for (int x = 0; x < Columns; ++x) norms[x] += line[x] * line[x];
  }
  for (float& norm : norms) norm = 1 / std::max(std::sqrt(norm), kNormFloor);
  for (int c = 0; c < planes.channels; ++c, row += Columns) {
    for (int x = 0; x < Columns; ++x) row[x] *= norms[x];
  }
}

MTU_INLINE void score_group(const float* current, const float* previous, int channels,
                            float* scores) {
  Block<kGroup, kVectors> block;
  block.add_product(current, 1, kScoredColumns, previous, kSearchedColumns, channels);
  block.write(scores, kCellFloats - 1);
}

// Adds up five cells' scores across, keeps that for later rows, and adds the four rows above.
// Every displacement is summed in the same order, so equal scores stay equal.
MTU_INLINE int best_of_window(const float* scores, float* const (&rows)[kWindow], Index cell) {
  constexpr float kNever = -std::numeric_limits<float>::infinity();
  Vec best[kVectors], best_dy[kVectors] = {};
  for (Vec& lanes : best) lanes = Vec{} + kNever;
  Vec dy = {};
  for (int row = 0; row < kSpan; ++row, dy += 1) {
    MTU_UNROLL for (int v = 0; v < kVectors; ++v) {
      const int at = row * kSlots + v * kLanes;
      Vec sum = load(scores + at);
      MTU_UNROLL for (int x = 1; x < kWindow; ++x) sum += load(scores + x * kCellFloats + at);
      store(rows[0] + cell + at, sum);
      MTU_UNROLL for (int y = 1; y < kWindow; ++y) sum += load(rows[y] + cell + at);
      best_dy[v] = sum > best[v] ? dy : best_dy[v];
      best[v] = sum > best[v] ? sum : best[v];
    }
  }
  float scores_by_dx[kSlots], dy_by_dx[kSlots], highest = kNever;
  std::memcpy(scores_by_dx, best, sizeof best);
  std::memcpy(dy_by_dx, best_dy, sizeof best_dy);
  for (int dx = 0; dx < kSpan; ++dx) highest = std::max(highest, scores_by_dx[dx]);
  int first = kSpan * kSpan;
  for (int dx = 0; dx < kSpan; ++dx) {
    const int index = static_cast<int>(dy_by_dx[dx]) * kSpan + dx;
    first = std::min(first, scores_by_dx[dx] == highest ? index : kSpan * kSpan);
  }
  return first;
}

MTU_INLINE void match_strip(const Job& job, int top, int bottom, int left) {
  const int channels = job.features.channels;
  const int columns = std::min(kStripColumns, job.cells.width - left);
  const Index searched_row = Index{channels} * kSearchedColumns;
  constexpr Index kSumsRow = kStripColumns * kCellFloats;
  float* sums = scratch(kWindow * kSumsRow + kScoredColumns * kCellFloats + kLanes +
                        (kSpan + 1) * searched_row);
  float* scores = sums + kWindow * kSumsRow + kLanes;
  float* searched = scores + kScoredColumns * kCellFloats;  // a ring of kSpan rows
  float* current = searched + kSpan * searched_row;
  std::fill(sums, searched, 0.f);
  const int start = top - kHalo;
  for (int y = start - 2 * kRadius; y < bottom + kHalo; ++y) {
    normalise_row<kSearchedColumns>(job.previous, job.cells, y + kRadius, left - kHalo - kRadius,
                                    searched + (y - start + 2 * kRadius) % kSpan * searched_row);
    if (y < start) continue;
    normalise_row<kScoredColumns>(job.features, job.cells, y, left - kHalo, current);
    for (int dy = 0; dy < kSpan; ++dy) {
      const float* previous = searched + (y - start + dy) % kSpan * searched_row;
      for (int x = 0; x < columns + 2 * kHalo; x += kGroup) {
        score_group(current + x, previous + x, channels, scores + x * kCellFloats + dy * kSlots);
      }
    }
    float* rows[kWindow];
    for (int i = 0; i < kWindow; ++i)
      rows[i] = sums + (y - start + kWindow - i) % kWindow * kSumsRow;
    for (int x = 0; x < columns; ++x) {
      const int best = best_of_window(scores + x * kCellFloats, rows, x * kCellFloats);
      if (y - kHalo < top) continue;
      int32_t* dx = job.displacement + Index{y - kHalo} * job.cells.width + left + x;
      dx[0] = best % kSpan - kRadius;
      dx[job.cells.pixels()] = best / kSpan - kRadius;
    }
  }
}

// See Note [Choosing instructions at run time].
MTU_AVX2 void match_strip_avx2(const Job& job, int top, int bottom, int left) {
  match_strip(job, top, bottom, left);
}
void match_strip_portable(const Job& job, int top, int bottom, int left) {
  match_strip(job, top, bottom, left);
}

}  // namespace

void match(Grid cells, const Planes& features, const Planes& previous, int32_t* displacement,
           const Parallel& parallel) {
  const Job job{cells, features, previous, displacement};
  const int across = divide_up(cells.width, kStripColumns);
  const int rows = divide_up(cells.height, divide_up(cells.height, kStripRows));
  parallel(across * divide_up(cells.height, rows), [&](int strip) {
    const int top = strip / across * rows;
    (has_avx2() ? match_strip_avx2 : match_strip_portable)(
        job, top, std::min(top + rows, cells.height), strip % across * kStripColumns);
  });
}

}  // namespace mtu::cpu
