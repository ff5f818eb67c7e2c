// What the CPU kernels are given: tensors that they do not own, and threads.
#pragma once

#include <cstddef>
#include <functional>
#include <memory>
#include <new>

namespace mtu::cpu {

using Index = std::ptrdiff_t;

// Pooled memory would hide an overrun from the sanitizer.
#ifdef __SANITIZE_ADDRESS__
constexpr bool kSanitized = true;
#else
constexpr bool kSanitized = false;
#endif

// Runs task(0) to task(count - 1), in any order and on any threads. No result depends on which.
using Parallel = std::function<void(int count, const std::function<void(int)>& task)>;

struct Grid {
  int height, width, images = 1;
  Index pixels() const { return Index{height} * width; }
};

// Channels-last floats, with at least eight channels.
struct View {
  float* data = nullptr;
  int channels = 0;
  Index pixel_stride = 0, row_stride = 0, image_stride = 0;

  static View dense(const float* data, Grid grid, int channels) {
    return {const_cast<float*>(data), channels, channels, Index{grid.width} * channels,
            grid.pixels() * channels};
  }
  float* at(int y, int x, int image = 0) const {
    return data + image * image_stride + y * row_stride + x * pixel_stride;
  }
  // Every second pixel, from corner 0 to 3 of each 2x2 block.
  View phase(int corner) const {
    if (!data) return {};
    return {at(corner / 2, corner % 2), channels, 2 * pixel_stride, 2 * row_stride, image_stride};
  }
};

// One channel after another, as ONNX has them, in FP32 or FP16.
struct Planes {
  void* data = nullptr;
  int channels = 0;
  bool half = false;
};

// Convolution weights in any order.
struct Filter {
  const float* data;
  int outputs, inputs, size;
  Index output_stride, input_stride, row_stride, column_stride;

  static Filter dense(const float* data, int outputs, int inputs, int size) {
    return {data, outputs, inputs, size, Index{inputs} * size * size, size * size, size, 1};
  }
  const float* tap(int y, int x) const { return data + y * row_stride + x * column_stride; }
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

// This thread's working memory. It holds leftovers, and is valid until the thread's next call.
inline float* scratch(Index count) {
  thread_local Floats memory;
  if (memory.size() < count || (kSanitized && memory.size() != count)) memory = Floats(count);
  return memory.get();
}

}  // namespace mtu::cpu
