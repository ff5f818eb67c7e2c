// The two sides of a product, as words. See Note [Words].
#pragma once

#include "packed_matrix.h"

namespace mtu::cpu {
namespace {

// Packs weight(run, word, half, column) for halves 0 and 1, and returns the weights' unit.
template <typename Weight>
float pack_as_words(const Packing& packing, float* to, Weight weight) {
  std::vector<float> squares(packing.columns(), kLeastSquares);
  float largest = 0;
  packing.for_weights([&](Index, int run, int word, int column) {
    for (const float value : {weight(run, word, 0, column), weight(run, word, 1, column)}) {
      squares[column] += value * value, largest = std::max(largest, std::abs(value));
    }
  });
  float unit = largest / kRowLength;
  for (const float sum : squares) {
    unit = std::isnan(sum) ? sum : std::max(unit, std::sqrt(sum) / kColumnLength);
  }
  std::fill_n(to, packing.size(), 0.f);
  packing.for_weights([&, scale = 1 / unit](Index index, int run, int word, int column) {
    const Word both =
        word_of(weight(run, word, 0, column) * scale, weight(run, word, 1, column) * scale);
    std::memcpy(to + index, &both, sizeof both);
  });
  return unit;
}

// Turns the points of a tile into words, and their weights likewise. Two vectors of channels make
// one vector of words. What is left at the end is cut in half, so that no word is wasted.
template <int Points>
class WordPoints {
 public:
  explicit WordPoints(int channels)
      : channels_(channels),
        whole_((channels - 1) / (2 * kLanes) * kLanes),
        rest_(divide_up(channels, 2) - whole_) {}

  int words() const { return whole_ + rest_; }
  int word_width() const { return whole_ + kLanes; }

  // Packs each point's matrix again, and keeps its unit.
  Floats repack(const Packing& floats, const float* weights, const Packing& packing) {
    const int width = 2 * word_width();
    std::vector<float> columns(floats.columns() * width);
    const auto weight = [&](int, int word, int half, int column) {
      const int low = word + word / kLanes * kLanes;
      return columns[column * width + low + half * (word < whole_ ? kLanes : rest_)];
    };
    Floats packed(Points * packing.size());
    for (int point = 0; point < Points; ++point, weights += floats.size()) {
      floats.for_weights(
          [&](Index at, int, int k, int column) { columns[column * width + k] = weights[at]; });
      weight_units_[point] = pack_as_words(packing, packed.get() + point * packing.size(), weight);
    }
    return packed;
  }

  // `convert` reads whole vectors, so what lies past the channels must be zero.
  void clear_padding(float* floats, int width) const {
    for (float* row = floats; row < floats + Points * width; row += width) {
      for (int at = channels_ / kLanes * kLanes; at < width; at += kLanes) store(row + at, Vec{});
    }
  }

  // Writes each point's words, and after them all the units of the points' products.
  void convert(const float* floats, int width, float* to) const {
    // The widths of the shipped models are known to the compiler.
    if (width == 2 * word_width()) {
      if (width == 32) return convert_rows<32>(floats, width, to);
      if (width == 64) return convert_rows<64>(floats, width, to);
    }
    convert_rows<0>(floats, width, to);
  }

 private:
  template <int KnownWidth>
  __attribute__((noinline)) void convert_rows(const float* from, int given_width, float* to) const {
    const int width = KnownWidth ? KnownWidth : given_width;
    const int whole = KnownWidth ? KnownWidth / 2 - kLanes : whole_, rest = rest_;
    float scales[Points], *units = to + Points * word_width();
    MTU_NO_UNROLL for (int next = 0; next < Points; next += kLanes) {
      const int first = std::min(next, Points - kLanes);
      Vec squares[kLanes];
      MTU_UNROLL for (Vec& sum : squares) sum = splat(kLeastSquares);
      for (int at = 0; at < width; at += kLanes) {
        MTU_UNROLL for (int i = 0; i < kLanes; ++i) {
          const Vec values = load(from + (first + i) * width + at);
          squares[i] += values * values;
        }
      }
      unfold<kLanes, kLanes>(squares);
      store(scales + first, squares[0]);
    }
    for (int point = 0; point < Points; ++point) {
      const float length = std::sqrt(scales[point]);
      units[point] = length * (1 / kRowLength) * weight_units_[point];
      scales[point] = kRowLength / length;
    }
    for (int point = 0; point < Points; ++point, from += width, to += whole + kLanes) {
      const float scale = scales[point];
      for (int word = 0; word <= whole; word += kLanes) {
        const float *low = from + 2 * word, *high = low + (word < whole ? kLanes : rest);
        store(to + word, as_words(load(low) * scale, load(high) * scale));
      }
    }
  }

  int channels_, whole_, rest_;  // the last two count words
  float weight_units_[Points];
};

}  // namespace
}  // namespace mtu::cpu
