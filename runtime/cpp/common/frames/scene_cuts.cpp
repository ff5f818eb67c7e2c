#include "scene_cuts.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>

#include "likeness.h"

namespace mtu {
namespace {

constexpr int kPixels = kThumbnailWidth * kThumbnailHeight;
constexpr int kLongestFlash = 3;  // frames; white for longer is a shot of its own
constexpr float kSameShot = 0.27f, kClearlySame = 0.6f;
constexpr float kInvisibleChange = 3;  // levels of 255
constexpr int kFlatRange = 8;

bool is_blinded(const Thumbnail& frame) {
  int burnt = 0;
  for (const auto& row : frame.pixels) {
    for (const auto& pixel : row) burnt += brightness(pixel) > kBurntOut;
  }
  return burnt > 0.85f * kPixels;
}

// Whether it is nearly all one brightness, as a blank frame or a slate is.
bool is_flat(const Thumbnail& frame) {
  std::array<int, 256> counts{};
  for (const auto& row : frame.pixels) {
    for (const auto& pixel : row) ++counts[std::clamp(static_cast<int>(brightness(pixel)), 0, 255)];
  }
  for (auto low = counts.begin(); low + kFlatRange <= counts.end(); ++low) {
    if (std::accumulate(low, low + kFlatRange, 0) > 0.9f * kPixels) return true;
  }
  return false;
}

// The mean change of colour, between squares of `side` pixels.
float change(const Thumbnail& a, const Thumbnail& b, int side) {
  float total = 0;
  for (int top = 0; top < kThumbnailHeight; top += side) {
    for (int left = 0; left < kThumbnailWidth; left += side) {
      for (int c = 0; c < 3; ++c) {
        float sum = 0;
        for (int y = top; y < top + side; ++y) {
          for (int x = left; x < left + side; ++x) sum += a.pixels[y][x][c] - b.pixels[y][x][c];
        }
        total += std::abs(sum);
      }
    }
  }
  return total / (3 * kPixels);
}

}  // namespace

bool SceneCuts::is_cut(const Thumbnail& frame) {
  // A flash that burns the picture out says nothing, so the frames on its two sides are compared.
  // After a flat picture there is no state to save, and a cut must leak nothing.
  const bool may_be_flash = remembered_ && is_blinded(frame) && !is_flat(recent_[0]);
  blinded_frames_ = may_be_flash ? std::min(blinded_frames_ + 1, kLongestFlash + 1) : 0;
  if (blinded_frames_ && blinded_frames_ <= kLongestFlash) return false;
  const bool cut = remembered_ && !continues(recent_[0], frame) &&
                   !(remembered_ == 2 && continues(recent_[1], frame));
  if (cut) remembered_ = 0, usual_likeness_ = 0;
  recent_[1] = recent_[0];
  recent_[0] = frame;
  remembered_ = std::min(remembered_ + 1, 2);
  return cut;
}

bool SceneCuts::continues(const Thumbnail& earlier, const Thumbnail& frame) {
  const float found = likeness(earlier, frame, kClearlySame);
  const float fine = change(earlier, frame, 1), coarse = change(earlier, frame, 16);
  // Noise and churning water change in every detail yet keep their colours. That excuses a frame
  // only in a shot whose details were not steady before.
  const bool restless = usual_likeness_ < kClearlySame &&
                        (coarse < 0.28f * fine ||
                         (usual_likeness_ && !is_flat(frame) && found > 0.55f * usual_likeness_));
  if (found < kSameShot && fine > kInvisibleChange && !restless) return false;
  usual_likeness_ = std::max(found, 0.01f);
  return true;
}

}  // namespace mtu
