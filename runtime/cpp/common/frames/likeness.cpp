#include "likeness.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>

namespace mtu {
namespace {

constexpr int kWidth = kThumbnailWidth, kHeight = kThumbnailHeight;
constexpr int kReachX = 26, kReachY = 20;  // a pan of 40% of the picture in one frame
constexpr float kBlack = 20;

template <typename Value>
using Map = std::array<std::array<Value, kWidth>, kHeight>;

struct Box {
  int top = kHeight, bottom = 0, left = kWidth, right = 0;
};

// Finds the picture inside any black bars, whose edges two different shots would share.
Box picture_area(const Thumbnail& a, const Thumbnail& b) {
  Box box;
  for (int y = 0; y < kHeight; ++y) {
    for (int x = 0; x < kWidth; ++x) {
      if (std::max(brightness(a.pixels[y][x]), brightness(b.pixels[y][x])) < kBlack) continue;
      box = {std::min(box.top, y + 1), std::max(box.bottom, y), std::min(box.left, x + 1),
             std::max(box.right, x)};
    }
  }
  const bool usable = box.bottom - box.top >= kHeight / 4 && box.right - box.left >= kWidth / 4;
  return usable ? box : Box{0, kHeight, 0, kWidth};
}

Map<float> local_mean(const Map<float>& map, Box box, int reach) {
  Map<float> across{}, mean{};
  for (int y = box.top; y < box.bottom; ++y) {
    for (int x = box.left; x < box.right; ++x) {
      for (int i = -reach; i <= reach; ++i) {
        across[y][x] += map[y][std::clamp(x + i, box.left, box.right - 1)];
      }
    }
  }
  const float share = 1.f / ((2 * reach + 1) * (2 * reach + 1));
  for (int y = box.top; y < box.bottom; ++y) {
    for (int i = -reach; i <= reach; ++i) {
      const auto& row = across[std::clamp(y + i, box.top, box.bottom - 1)];
      for (int x = box.left; x < box.right; ++x) mean[y][x] += share * row[x];
    }
  }
  return mean;
}

// Measures each pixel against its surroundings. The contrast is evened out so that no one edge
// decides.
Map<int16_t> texture(const Thumbnail& frame, Box box) {
  Map<float> light, contrast;
  for (int y = 0; y < kHeight; ++y) {
    for (int x = 0; x < kWidth; ++x) light[y][x] = brightness(frame.pixels[y][x]);
  }
  const Map<float> surroundings = local_mean(light, box, 3);
  for (int y = 0; y < kHeight; ++y) {
    for (int x = 0; x < kWidth; ++x) contrast[y][x] = std::abs(light[y][x] - surroundings[y][x]);
  }
  contrast = local_mean(contrast, box, 3);
  Map<int16_t> result{};
  for (int y = box.top; y < box.bottom; ++y) {
    for (int x = box.left; x < box.right; ++x) {
      const float evened = (light[y][x] - surroundings[y][x]) / (contrast[y][x] + 1);
      result[y][x] = static_cast<int16_t>(128 * std::clamp(evened, -2.f, 2.f));
    }
  }
  return result;
}

float correlation(const Map<int16_t>& a, const Map<int16_t>& b, Box box, int dy, int dx) {
  const int top = box.top + std::max(-dy, 0), bottom = box.bottom - std::max(dy, 0);
  const int left = box.left + std::max(-dx, 0), right = box.right - std::max(dx, 0);
  if (top >= bottom || left >= right) return 0;
  int products = 0, squares_a = 1, squares_b = 1;
  for (int y = top; y < bottom; ++y) {
    for (int x = left; x < right; ++x) {
      products += a[y][x] * b[y + dy][x + dx];
      squares_a += a[y][x] * a[y][x];
      squares_b += b[y + dy][x + dx] * b[y + dy][x + dx];
    }
  }
  // A small overlap correlates more by chance.
  const float overlap = static_cast<float>((bottom - top) * (right - left)) / (kWidth * kHeight);
  return products * std::sqrt(overlap / squares_a / squares_b);
}

}  // namespace

float likeness(const Thumbnail& a, const Thumbnail& b, float enough) {
  const Box box = picture_area(a, b);
  const Map<int16_t> first = texture(a, box), second = texture(b, box);
  float best = 0;
  for (int ring = 0; ring <= kReachX && best < enough; ++ring) {
    for (int dy = -std::min(ring, kReachY); dy <= std::min(ring, kReachY); ++dy) {
      for (int dx = -ring; dx <= ring; dx += std::abs(dy) == ring ? 1 : 2 * ring) {
        best = std::max(best, correlation(first, second, box, dy, dx));
      }
    }
  }
  return best;
}

}  // namespace mtu
