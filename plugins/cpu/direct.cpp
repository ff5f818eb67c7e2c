#include "direct.h"

#include <algorithm>
#include <limits>
#include <utility>

namespace mtu::cpu {
namespace {

// A band's rows are long enough to stream from memory, and together they fit a 512 KB cache.
constexpr int kFloatsPerRow = 4096, kMostColumns = 336, kInputRows = 20;

MTU_AVX2 void activate(float* pixels, int count, int stride, const float* bias, bool relu) {
  const Vec floor = Vec{} + (relu ? 0 : -std::numeric_limits<float>::infinity());
  for (int x = 0; x < count; ++x, pixels += stride) {
    for (int c = 0; c < stride; c += kLanes) {
      store(pixels + c, at_least(load(pixels + c) + load(bias + c), floor));
    }
  }
}

}  // namespace

Direct::Direct(const Filter& filter, std::vector<float> bias, int stride, bool relu)
    : size_(filter.size),
      stride_(stride),
      inputs_(filter.inputs),
      relu_(relu),
      packing_{size_, size_ * inputs_, filter.outputs},
      weights_(packing_.size()),
      bias_(std::move(bias)) {
  bias_.resize(round_up(filter.outputs, kLanes));
  std::vector<float> ordered;  // as the pixels under the filter lie in memory
  for (int tap = 0; tap < size_ * size_; ++tap) {
    for (int input = 0; input < inputs_; ++input) {
      const float* from = filter.tap(tap / size_, tap % size_) + input * filter.input_stride;
      for (int i = 0; i < filter.outputs; ++i) ordered.push_back(from[i * filter.output_stride]);
    }
  }
  packing_.pack(ordered.data(), packing_.depth * filter.outputs, filter.outputs, 1, weights_.get());
}

Grid Direct::output_grid(Grid input) const {
  return {(input.height + 2 - size_) / stride_ + 1, (input.width + 2 - size_) / stride_ + 1};
}

void Direct::run(Grid input, const Read& read, const Write& write, const Parallel& parallel) const {
  const Grid output = output_grid(input);
  const int columns =
      round_up(std::clamp(kFloatsPerRow / (inputs_ * stride_), 1, kMostColumns), kRowMultiple);
  const int rows = kInputRows / stride_, across = divide_up(output.width, columns);
  parallel(divide_up(output.height, rows) * across, [&](int band) {
    const int y = band / across * rows, x = band % across * columns;
    run_band(input, {y, x, std::min(columns, output.width - x)}, std::min(rows, output.height - y),
             read, write);
  });
}

void Direct::run_band(Grid input, Span span, int rows, const Read& read, const Write& write) const {
  const int padded_count = round_up(span.count, kRowMultiple);
  const int width = (padded_count - 1) * stride_ + size_, height = (rows - 1) * stride_ + size_;
  const int top = span.y * stride_ - 1, left = span.x * stride_ - 1;
  const int begin = std::max(left, 0), end = std::min(left + width, input.width);
  const Index row_floats = round_up(width * inputs_ + kLanes, 16);
  const int result_stride = static_cast<int>(bias_.size());
  float* band = scratch(height * row_floats + padded_count * result_stride);
  float* result = band + height * row_floats;
  for (int row = 0, filled = 0; row < rows; ++row, ++span.y) {
    for (; filled < row * stride_ + size_; ++filled) {
      float* line = band + filled * row_floats;
      float* blank = line;
      if (top + filled >= 0 && top + filled < input.height) {
        std::fill_n(line, (begin - left) * inputs_, 0.f);
        read({top + filled, begin, end - begin}, line + (begin - left) * inputs_);
        blank += (end - left) * inputs_;
      }
      std::fill(blank, line + row_floats, 0.f);
    }
    packing_.multiply(band + row * stride_ * row_floats, stride_ * inputs_, row_floats, span.count,
                      weights_.get(), result, result_stride);
    activate(result, span.count, result_stride, bias_.data(), relu_);
    write(span, result, result_stride);
  }
}

MTU_AVX2 void copy_pixels(const float* from, Index from_stride, int count, float* to,
                          int channels) {
  for (int x = 0; x < count; ++x, from += from_stride, to += channels) {
    for (int next = 0; next < channels; next += kLanes) {
      const int channel = vector_start(next, channels);
      store(to + channel, load(from + channel));
    }
  }
}

}  // namespace mtu::cpu
