// What the CPU kernels are given: tensors that they do not own, and threads.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <new>
#include <vector>

#include "simd.h"

namespace mtu::cpu {

using Index = std::ptrdiff_t;
using Half = uint16_t;

// A sanitized build pools no memory, since a pool would hide an overrun from the sanitizer.
#ifdef __SANITIZE_ADDRESS__
constexpr bool kSanitized = true;
#else
constexpr bool kSanitized = false;
#endif

// Runs task(0) to task(count - 1), in any order and on any threads. No result depends on which.
using Parallel = std::function<void(int count, const std::function<void(int)>& task)>;

inline void serial(int count, const std::function<void(int)>& task) {
  for (int index = 0; index < count; ++index) task(index);
}

// A rectangle of pixels. It ends before `bottom` and `right`.
struct Area {
  int top = 0, left = 0, bottom = 0, right = 0;

  int height() const { return bottom - top; }
  int width() const { return right - left; }
  bool empty() const { return bottom <= top || right <= left; }
  bool holds(int y, int x) const { return y >= top && y < bottom && x >= left && x < right; }
  bool holds(Area other) const {
    return holds(other.top, other.left) && other.bottom <= bottom && other.right <= right;
  }
  Area grown(int margin) const {
    return {top - margin, left - margin, bottom + margin, right + margin};
  }
  Area within(Area other) const {
    return {std::max(top, other.top), std::max(left, other.left), std::min(bottom, other.bottom),
            std::min(right, other.right)};
  }
};

struct Grid {
  int height, width;
  Index pixels() const { return Index{height} * width; }
  Area area() const { return {0, 0, height, width}; }
};

constexpr int kLeastChannels = 8;
constexpr Index element_bytes(bool half) { return half ? 2 : 4; }

// Channels-last pixels in FP32 or FP16, with kLeastChannels or more. Kernels read zeros outside
// `area`, and write nothing there. So a view may be a whole map, or a patch of one that is never
// stored whole.
struct View {
  char* data = nullptr;  // the area's first pixel
  bool half = false;
  int channels = 0, images = 1;
  Area area;
  Index pixel_bytes = 0, row_bytes = 0, image_bytes = 0;

  static View dense(const void* data, bool half, int channels, Area area, int images = 1) {
    const Index pixel = channels * element_bytes(half), row = pixel * area.width();
    char* bytes = static_cast<char*>(const_cast<void*>(data));
    return {bytes, half, channels, images, area, pixel, row, row * area.height()};
  }

  Index offset(int y, int x, int image = 0) const {
    return image * image_bytes + (y - area.top) * row_bytes + (x - area.left) * pixel_bytes;
  }
  char* at(int y, int x, int image = 0) const { return data + offset(y, x, image); }

  View cropped(Area to) const {
    View part = *this;
    part.area = area.within(to);
    if (!part.area.empty()) part.data = at(part.area.top, part.area.left);
    return part;
  }

  // See Note [Phases]. Pixel (y, x) of it is pixel (2y - 1 + corner / 2, 2x - 1 + corner % 2).
  View phase(int corner) const {
    const int down = corner / 2, across = corner % 2;
    View part = *this;
    part.area = {(area.top + 2 - down) / 2, (area.left + 2 - across) / 2,
                 (area.bottom + 2 - down) / 2, (area.right + 2 - across) / 2};
    part.pixel_bytes *= 2, part.row_bytes *= 2;
    if (!part.area.empty()) {
      part.data = at(2 * part.area.top - 1 + down, 2 * part.area.left - 1 + across);
    }
    return part;
  }
  std::vector<View> phases() const { return {phase(0), phase(1), phase(2), phase(3)}; }
};

// One channel after another, as ONNX has them, in FP32 or FP16.
struct Planes {
  void* data = nullptr;
  int channels = 0;
  bool half = false;
  Grid grid{};

  char* at(int channel, int y, int x) const {
    const Index index = channel * grid.pixels() + Index{y} * grid.width + x;
    return static_cast<char*>(data) + index * element_bytes(half);
  }

  // Prefetches part of a row, if the row exists. A patch's rows are too short for the hardware to
  // prefetch by itself. GCC drops the call unless it is inlined.
  MTU_INLINE void prefetch(int y, int left, int right) const {
    if (y < 0 || y >= grid.height) return;
    for (int channel = 0; channel < channels; ++channel) {
      for (const char* line = at(channel, y, left); line < at(channel, y, right); line += 64) {
        __builtin_prefetch(line, 0, 2);
      }
    }
  }
};

// Convolution weights in any order. Output (y, x) reads from input (y - padding, x - padding) on.
struct Filter {
  const float* data;
  int outputs, inputs, size, padding;
  Index output_stride, input_stride, row_stride, column_stride;

  static Filter dense(const float* data, int outputs, int inputs, int size, int padding) {
    const Index taps = size * size;
    return {data, outputs, inputs, size, padding, inputs * taps, taps, size, 1};
  }
  // Describes weights that lie in the order size x size x inputs x outputs.
  static Filter by_tap(const float* data, int outputs, int inputs, int size, int padding) {
    const Index tap = Index{inputs} * outputs;
    return {data, outputs, inputs, size, padding, 1, outputs, size * tap, tap};
  }
  const float* tap(int y, int x) const { return data + y * row_stride + x * column_stride; }

  // The filter that takes the output's gradient to the input's.
  Filter transposed() const {
    return {tap(size - 1, size - 1), inputs,       outputs,       size,
            size - 1 - padding,      input_stride, output_stride, -row_stride,
            -column_stride};
  }
};

// Uninitialised floats that start on a cache line.
class Floats {
 public:
  explicit Floats(Index count = 0) : data_(new (kAlignment) float[count]), count_(count) {}
  float* get() const { return data_.get(); }
  Index size() const { return count_; }

 private:
  static constexpr std::align_val_t kAlignment{64};
  struct Free {
    void operator()(float* data) const { ::operator delete[](data, kAlignment); }
  };
  std::unique_ptr<float[], Free> data_;
  Index count_;
};

// Working memory, which is not cleared between uses. Each Scratch alive on a thread has a buffer of
// its own, which the thread keeps for the next Scratch.
class Scratch {
 public:
  explicit Scratch(Index floats) {
    Stack& mine = stack();
    if (mine.used == mine.buffers.size()) mine.buffers.emplace_back();
    Floats& buffer = mine.buffers[mine.used];
    if (kSanitized ? buffer.size() != floats : buffer.size() < floats) buffer = Floats(floats);
    data_ = buffer.get();
    ++mine.used;
  }
  Scratch(const Scratch&) = delete;
  ~Scratch() { --stack().used; }
  float* get() const { return data_; }

 private:
  struct Stack {
    std::vector<Floats> buffers;
    size_t used = 0;
  };
  static Stack& stack() {
    thread_local Stack mine;
    return mine;
  }
  float* data_;
};

}  // namespace mtu::cpu
