// Correlation and argmax, fused.
//
// Note [Scores as matrix products]
// Four cells side by side search 24 columns between them, so for each dy their scores are one 4x24
// matrix product. Each cell's row is stored shifted by its place among the four, which lines up the
// same dx in the same lane. Window sums and the argmax then run along whole vectors, over the last
// five rows of a narrow strip, so the 441 score maps never exist.
#pragma once

#include "gemm.h"
#include "layout.h"
#include "shared/matching_geometry.h"

namespace mtu::cpu {
namespace {

constexpr int kGroup = 4, kSlots = kSpan + kGroup - 1;
constexpr int kScoreFold = kSlots % kLanes ? 2 : 1;  // see Note [Folding]
constexpr int kScoreFloats = round_up(kSpan * kSlots, kLanes);
constexpr Index kCellFloats = odd_lines(kScoreFloats + kGroup);
constexpr int kStripColumns = 44, kStripRows = 96;
constexpr int kScoredColumns = kStripColumns + 2 * kHalo;
constexpr int kSearchedColumns = round_up(kScoredColumns + 2 * kRadius, kLanes);
constexpr float kNormFloor = 1e-12f;
constexpr float kScoreUnit = 1;  // only the order of the scores matters

// How many channels one step of a product takes.
constexpr int step_channels(Operands kind) {
  return kScoreFold * (kind == Operands::kWords ? 2 : 1);
}

// One row of vectors of equal length, zero outside the map: `Columns` cells for each step. Words
// take the first half of the row.
template <int Columns, Operands Kind>
void normalise_row(const Planes& planes, int y, int left, float* row) {
  constexpr int kChannels = step_channels(Kind);
  constexpr float kLength = Kind == Operands::kWords ? kRowLength : 1;
  const int channels = round_up(planes.channels, kChannels);
  std::fill_n(row, Index{channels} * Columns, 0.f);
  if (y < 0 || y >= planes.grid.height) return;
  const int begin = std::max(left, 0), count = std::min(left + Columns, planes.grid.width) - begin;
  planes.prefetch(y + 1, begin, begin + count);
  float norms[Columns] = {};
  for (int c = 0; c < planes.channels; ++c) {
    float* line = row + Index{c} * Columns;
    char* from = planes.at(c, y, begin);
    if (planes.half) {
      widen(as<Half>(from), count, line + begin - left);
    } else {
      std::copy_n(as<float>(from), count, line + begin - left);
    }
    for (int x = 0; x < Columns; ++x) norms[x] += line[x] * line[x];
  }
  for (int x = 0; x < Columns; x += kLanes)
    store(norms + x, at_least(load(norms + x), splat(kNormFloor * kNormFloor)));
  for (float& norm : norms) norm = kLength / std::sqrt(norm);
  float* to = row;
  for (int c = 0; c < channels; c += kChannels, to += kScoreFold * Columns) {
    float lines[kScoreFold][Columns];
    MTU_UNROLL for (int i = 0; i < kScoreFold; ++i) {
      for (int x = 0; x < Columns; x += kLanes) {
        const float* from = row + (c + i) * Columns + x;
        Vec value = load(from) * load(norms + x);
        if constexpr (Kind == Operands::kWords) {
          value = as_words(value, load(from + kScoreFold * Columns) * load(norms + x));
        }
        store(lines[i] + x, value);
      }
    }
    for (int x = 0; x < Columns; ++x) {
      for (int i = 0; i < kScoreFold; ++i) to[x * kScoreFold + i] = lines[i][x];
    }
  }
}

template <Operands Kind>
__attribute__((noinline)) void score_group(const float* current, const float* previous, int steps,
                                           float* scores) {
  Block<kGroup, kSlots * kScoreFold / kLanes, kScoreFold, Kind> block;
  block.add_product(current, kScoreFold, kScoredColumns * kScoreFold, previous,
                    kSearchedColumns * kScoreFold, steps);
  if constexpr (Kind == Operands::kWords) block.to_floats({&kScoreUnit}, 0);
  block.write(scores, kCellFloats - 1);
}

// Holds the displacement's index for each slot of a cell's scores, and a penalty that keeps a slot
// with no displacement from winning.
struct Slots {
  alignas(Vec) float index[kScoreFloats] = {}, penalty[kScoreFloats] = {};

  constexpr Slots() {
    for (int slot = 0; slot < kScoreFloats; ++slot) {
      const int dy = slot / kSlots, dx = slot % kSlots;
      index[slot] = static_cast<float>(dy * kSpan + dx);
      penalty[slot] = dy < kSpan && dx < kSpan ? 0 : -kInfinity;
    }
  }
};

// For each cell of a group: adds up five cells' scores across, keeps that for later rows, and adds
// the four rows above. Every displacement is summed in the same order, so equal scores stay equal.
MTU_INLINE void best_of_windows(const float* scores, float* const (&rows)[kWindow], Index first,
                                int (&winners)[kGroup]) {
  static constexpr Slots kAll;
  Vec best[kGroup], winner[kGroup];
  for (int x = 0; x < kGroup; ++x) best[x] = splat(-kInfinity), winner[x] = Vec{};
  for (int slot = 0; slot < kScoreFloats; slot += kLanes) {
    Vec s[kGroup + kWindow - 1];
    MTU_UNROLL for (int x = 0; x < kGroup + kWindow - 1; ++x) {
      s[x] = load(scores + first + x * kCellFloats + slot);
    }
    const Vec middle = s[3] + s[4] + load(kAll.penalty + slot);
    const Vec left = s[1] + s[2] + middle, right = s[5] + s[6] + middle;
    const Vec across[kGroup] = {s[0] + left, left + s[5], s[2] + right, right + s[7]};
    MTU_UNROLL for (int x = 0; x < kGroup; ++x) {
      const Index at = first + x * kCellFloats + slot;
      Vec sum = across[x];
      store(rows[0] + at, sum);
      MTU_UNROLL for (int y = 1; y < kWindow; ++y) sum += load(rows[y] + at);
      winner[x] = sum > best[x] ? load(kAll.index + slot) : winner[x];
      best[x] = sum > best[x] ? sum : best[x];
    }
  }
  MTU_UNROLL for (int x = 0; x < kGroup; ++x) {
    const Vec negated = best[x] == greatest(best[x]) ? -winner[x] : splat(-kInfinity);
    winners[x] = static_cast<int>(-greatest(negated)[0]);
  }
}

template <Operands Kind>
void match_strip(const Planes& features, const Planes& previous, Area strip,
                 int32_t* displacement) {
  const int steps = divide_up(features.channels, step_channels(Kind)), columns = strip.width();
  const Index searched_row = Index{steps} * step_channels(Kind) * kSearchedColumns;
  constexpr Index kSumsRow = kStripColumns * kCellFloats;
  const Scratch memory(kWindow * kSumsRow + kScoredColumns * kCellFloats + kLineFloats +
                       (kSpan + 1) * searched_row);
  float* sums = memory.get();
  float* scores = sums + kWindow * kSumsRow + kLineFloats;
  float* searched = scores + kScoredColumns * kCellFloats;  // a ring of kSpan rows
  float* current = searched + kSpan * searched_row;
  std::fill(sums, searched, 0.f);
  const int start = strip.top - kHalo;
  for (int y = start - 2 * kRadius; y < strip.bottom + kHalo; ++y) {
    normalise_row<kSearchedColumns, Kind>(
        previous, y + kRadius, strip.left - kHalo - kRadius,
        searched + (y - start + 2 * kRadius) % kSpan * searched_row);
    if (y < start) continue;
    normalise_row<kScoredColumns, Kind>(features, y, strip.left - kHalo, current);
    for (int dy = 0; dy < kSpan; ++dy) {
      const float* row = searched + (y - start + dy) % kSpan * searched_row;
      for (int x = 0; x < columns + 2 * kHalo; x += kGroup) {
        score_group<Kind>(current + x * kScoreFold, row + x * kScoreFold, steps,
                          scores + x * kCellFloats + dy * kSlots);
      }
    }
    float* rows[kWindow];
    for (int i = 0; i < kWindow; ++i) {
      rows[i] = sums + (y - start + kWindow - i) % kWindow * kSumsRow;
    }
    for (int x = 0; x < columns; x += kGroup) {
      int best[kGroup];
      best_of_windows(scores, rows, x * kCellFloats, best);
      if (y - kHalo < strip.top) continue;
      int32_t* dx = displacement + Index{y - kHalo} * features.grid.width + strip.left + x;
      for (int i = 0; i < std::min(kGroup, columns - x); ++i) {
        dx[i] = best[i] % kSpan - kRadius;
        dx[i + features.grid.pixels()] = best[i] / kSpan - kRadius;
      }
    }
  }
}

inline void match(const Planes& features, const Planes& previous, int32_t* displacement,
                  Rounding rounding, const Parallel& parallel) {
  const auto in_strip =
      rounding == Rounding::kWords ? match_strip<Operands::kWords> : match_strip<Operands::kFloats>;
  for_patches(features.grid.area(), {kStripRows, kStripColumns}, kGroup, parallel,
              [&](Area strip) { in_strip(features, previous, strip, displacement); });
}

}  // namespace
}  // namespace mtu::cpu
