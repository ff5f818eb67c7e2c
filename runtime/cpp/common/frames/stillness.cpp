// Note [Telling motion from the rest]
// Noise and compression change every part of a picture a little, and flicker changes whole regions
// alike. So an object has moved where one place changed far more than its neighbours and than most
// of the picture. A soft or dark pan has no such place, but its change follows the picture's
// slopes, as noise never does. Every measure comes from the two frames alone, so a job that resumes
// or is shared among workers decides as an unbroken one does.
#include "stillness.h"

#include <algorithm>
#include <cmath>
#include <new>
#include <vector>

namespace mtu {
namespace {

// The least change that is motion, in levels of 255: in a clean picture, and in the noisiest.
struct Threshold {
  float clean, noisy;
};

constexpr Threshold kSquares{5, 26}, kCells{4, 12}, kColours{4, 8};
constexpr float kNoiseMargin = 2.2f;   // over the largest change in a usual tile
constexpr float kUsualShare = 0.8f;    // of the tiles; the rest may hold what moves
constexpr float kEdgeTremble = 0.06f;  // of an edge's height, which is a quarter pixel's shift
constexpr float kMostFlicker = 0.2f, kEdgeFlicker = 0.7f;
constexpr float kDarkest = 8;             // is added to a level before dividing by it
constexpr int kReach = 3;                 // of a neighbourhood
constexpr float kLeastShift = 0.1f;       // in cells, so nearly a pixel up to 1080p
constexpr float kLeastExplained = 0.35f;  // the share of a tile's change that its shift explains

// Levels of 255 on a grid.
struct Map {
  int width, height;
  std::vector<float> values;

  Map(int columns, int rows) : width(columns), height(rows), values(columns * rows) {}
  float* operator[](int y) { return &values[y * width]; }
  // The rows beyond an edge repeat it.
  const float* operator[](int y) const { return &values[std::clamp(y, 0, height - 1) * width]; }
};

struct Area {
  int left, top, right, bottom;
};

template <typename Value>
Map map_of(int width, int height, Value value_at) {
  Map map(width, height);
  for (int y = 0; y < height; ++y) {
    for (int x = 0; x < width; ++x) map[y][x] = value_at(y, x);
  }
  return map;
}

Map squares(const Glance& glance) {
  Map map(2 * glance.grid.columns, 2 * glance.grid.rows);
  for (int y = 0; y < map.height; ++y) {
    const GlanceCell* cells = &glance.cells[y / 2 * glance.grid.columns];
    for (int x = 0; x < glance.grid.columns; ++x) {
      for (int j = 0; j < 2; ++j) {
        map[y][2 * x + j] = cells[x].brightness[y % 2][j] * (1.f / kGlanceSteps);
      }
    }
  }
  return map;
}

template <typename Steps>
Map cells(const Glance& glance, Steps steps_of) {
  return map_of(glance.grid.columns, glance.grid.rows, [&](int y, int x) {
    return steps_of(glance.cells[y * glance.grid.columns + x]) * (1.f / kGlanceSteps);
  });
}

float cell_brightness(const GlanceCell& cell) {
  const auto& of = cell.brightness;
  return 0.25f * (of[0][0] + of[0][1] + of[1][0] + of[1][1]);
}

Map difference(Map map, const Map& less) {
  for (size_t i = 0; i < map.values.size(); ++i) map.values[i] -= less.values[i];
  return map;
}

// Joins the values within `kFar` places of each place.
template <int kFar, typename Join>
Map joined(const Map& map, Join join) {
  Map result(map.width, map.height);
  std::vector<float> padded(map.width + 2 * kFar);
  float* line = &padded[kFar];
  for (int y = 0; y < map.height; ++y) {
    std::copy_n(map[y - kFar], map.width, line);
    for (int i = 1 - kFar; i <= kFar; ++i) {
      const float* row = map[y + i];
      for (int x = 0; x < map.width; ++x) line[x] = join(line[x], row[x]);
    }
    std::fill_n(line - kFar, kFar, line[0]);
    std::fill_n(line + map.width, kFar, line[map.width - 1]);
    float* row = result[y];
    for (int x = 0; x < map.width; ++x) {
      float value = line[x - kFar];
      for (int i = 1 - kFar; i <= kFar; ++i) value = join(value, line[x + i]);
      row[x] = value;
    }
  }
  return result;
}

Map local_mean(const Map& map) {
  Map sums = joined<kReach>(map, [](float a, float b) { return a + b; });
  for (float& sum : sums.values) sum *= 1.f / ((2 * kReach + 1) * (2 * kReach + 1));
  return sums;
}

Map local_contrast(const Map& map) {
  return difference(joined<1>(map, [](float a, float b) { return std::max(a, b); }),
                    joined<1>(map, [](float a, float b) { return std::min(a, b); }));
}

// Tiles that cover the map, each of at least `side` places a side if the map allows.
std::vector<Area> tiles(const Map& map, int side) {
  const int across = std::max(map.width / side, 1), down = std::max(map.height / side, 1);
  std::vector<Area> areas;
  for (int y = 0; y < down; ++y) {
    for (int x = 0; x < across; ++x) {
      areas.push_back({x * map.width / across, y * map.height / down, (x + 1) * map.width / across,
                       (y + 1) * map.height / down});
    }
  }
  return areas;
}

// What the largest value of a tile stays under in most tiles.
float usual_peak(const Map& map) {
  // A small picture needs small tiles, or one object would be in most of them.
  const int side = std::clamp(static_cast<int>(std::sqrt(map.values.size() / 48.f)), 2, 8);
  std::vector<float> peaks;
  for (const Area area : tiles(map, side)) {
    float peak = 0;
    for (int y = area.top; y < area.bottom; ++y) {
      for (int x = area.left; x < area.right; ++x) peak = std::max(peak, map[y][x]);
    }
    peaks.push_back(peak);
  }
  const auto usual = peaks.begin() + static_cast<int>(kUsualShare * (peaks.size() - 1));
  std::nth_element(peaks.begin(), usual, peaks.end());
  return *usual;
}

// By what share the light has changed over most of the picture.
float flicker(const Map& local_change, const Map& local_level) {
  constexpr int kApart = 2 * kReach;
  std::vector<float> shares;
  for (int y = 0; y < local_level.height; y += kApart) {
    for (int x = 0; x < local_level.width; x += kApart) {
      shares.push_back(std::abs(local_change[y][x]) / (local_level[y][x] + kDarkest));
    }
  }
  const auto usual = shares.begin() + static_cast<int>(kUsualShare * (shares.size() - 1));
  std::nth_element(shares.begin(), usual, shares.end());
  return std::min(*usual, kMostFlicker);
}

bool has_changed_in_one_place(const Map& before, const Map& after, Threshold threshold) {
  Map change = difference(after, before);
  const Map local_change = local_mean(change), local_level = local_mean(before);
  for (size_t i = 0; i < change.values.size(); ++i) {
    // Flicker adds to a region or multiplies it, and leaves what is burnt out as it is.
    const float added = local_change.values[i], found = change.values[i];
    const float multiplied =
        added * (before.values[i] + kDarkest) / (local_level.values[i] + kDarkest);
    const float low = std::min(std::min(added, multiplied), 0.f);
    const float high = std::max(std::max(added, multiplied), 0.f);
    change.values[i] = std::max(std::max(low - found, found - high), 0.f);
  }
  const float noise = std::min(kNoiseMargin * usual_peak(change), threshold.noisy);
  const float least = std::sqrt(threshold.clean * threshold.clean + noise * noise);
  const float at_edges = kEdgeTremble + kEdgeFlicker * flicker(local_change, local_level);
  const Map contrast = local_contrast(before);
  int places = 0;
  for (size_t i = 0; i < change.values.size(); ++i) {
    places += change.values[i] > least + at_edges * contrast.values[i];
  }
  return places > 0;
}

// Fits a shift to each tile by least squares, as Lucas and Kanade do.
bool has_shifted(const Map& before, const Map& after) {
  constexpr int kTileSide = 16;
  constexpr int kFewestCells = 64;  // fewer fit a shift by chance
  // These keep a flat tile or a straight edge from fitting a shift of any length.
  constexpr float kFaintSlope = 0.01f, kDamping = 0.02f, kFaintChange = 0.05f;
  if (before.values.size() < kFewestCells) return false;
  const Map first = difference(before, local_mean(before));
  const Map second = difference(after, local_mean(after));
  for (const Area area : tiles(first, kTileSide)) {
    float xx = 0, xy = 0, yy = 0, xt = 0, yt = 0, tt = 0;
    for (int y = area.top; y < area.bottom; ++y) {
      for (int x = area.left; x < area.right; ++x) {
        const auto both = [&](int row, int column) {
          return first[row][column] + second[row][column];
        };
        const int left = std::max(x - 1, 0), right = std::min(x + 1, first.width - 1);
        const float dx = 0.25f * (both(y, right) - both(y, left));
        const float dy = 0.25f * (both(y + 1, x) - both(y - 1, x));
        const float dt = second[y][x] - first[y][x];
        xx += dx * dx, xy += dx * dy, yy += dy * dy, xt += dx * dt, yt += dy * dt, tt += dt * dt;
      }
    }
    const int count = (area.right - area.left) * (area.bottom - area.top);
    const float damping = kDamping * (xx + yy) + kFaintSlope * count;
    xx += damping, yy += damping;
    const float determinant = xx * yy - xy * xy;
    const float across = (yy * xt - xy * yt) / determinant;
    const float down = (xx * yt - xy * xt) / determinant;
    const float explained = (across * xt + down * yt) / (tt + kFaintChange * count);
    const bool is_long = across * across + down * down > kLeastShift * kLeastShift;
    if (is_long && explained > kLeastExplained) return true;
  }
  return false;
}

// The cheap tests come first, so that a frame in plain motion costs the least.
bool has_moved(const Glance& before, const Glance& after) {
  const Map first = cells(before, cell_brightness), second = cells(after, cell_brightness);
  if (has_changed_in_one_place(first, second, kCells) || has_shifted(first, second) ||
      has_changed_in_one_place(squares(before), squares(after), kSquares)) {
    return true;
  }
  for (const auto colour : {&GlanceCell::red, &GlanceCell::blue}) {
    const auto steps = [=](const GlanceCell& cell) { return cell.*colour + 128 * kGlanceSteps; };
    if (has_changed_in_one_place(cells(before, steps), cells(after, steps), kColours)) return true;
  }
  return false;
}

}  // namespace

bool is_still(const Glance& before, const Glance& after) noexcept {
  if (before.grid.columns != after.grid.columns || before.grid.rows != after.grid.rows)
    return false;
  try {
    return !has_moved(before, after);
  } catch (const std::bad_alloc&) {
    return false;  // the frame is then restored, which is never wrong
  }
}

}  // namespace mtu
