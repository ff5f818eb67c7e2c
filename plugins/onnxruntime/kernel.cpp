#include "kernel.h"

#include <atomic>
#include <climits>
#include <numeric>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "cpu/kernels.h"

namespace mtu::ort {
namespace {

struct Work {
  const std::function<void(int)>& task;
  std::atomic<bool> failed{false};
};

void run_task(void* shared, size_t index) {
  Work& work = *static_cast<Work*>(shared);
  try {
    work.task(static_cast<int>(index));
  } catch (const std::bad_alloc&) {  // nothing else is thrown, and it must not leave the thread
    work.failed = true;
  }
}

// A tile spans many rows, so with small pages its layer would wait on the page tables.
void ask_for_large_pages([[maybe_unused]] const cpu::View& view) {
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t kPage = 2 << 20;
  const uintptr_t start = reinterpret_cast<uintptr_t>(view.data);
  const uintptr_t first = (start + kPage - 1) / kPage, last = (start + view.image_bytes) / kPage;
  if (first >= last) return;
  madvise(reinterpret_cast<void*>(first * kPage), (last - first) * kPage, MADV_HUGEPAGE);
#endif
}

}  // namespace

Tensor::Tensor(const Api& api, const OrtValue* value) {
  OrtTensorTypeAndShapeInfo* info;
  api.check(api.GetTensorTypeAndShape(value, &info));
  const std::unique_ptr<OrtTensorTypeAndShapeInfo, void (*)(OrtTensorTypeAndShapeInfo*)> owner(
      info, api.ReleaseTensorTypeAndShapeInfo);
  size_t rank;
  api.check(api.GetDimensionsCount(info, &rank));
  shape.resize(rank);
  api.check(api.GetDimensions(info, shape.data(), rank));
  api.check(api.GetTensorElementType(info, &type));
  api.check(api.GetTensorMutableData(const_cast<OrtValue*>(value), &data));
  for (const int64_t size : shape) require(size > 0 && size < INT_MAX / 1024);
}

int Tensor::channels() const {
  require(channels_last() || shape.size() == 4);
  return static_cast<int>(shape[channels_last() ? 2 : 1]);
}

cpu::Grid Tensor::grid() const {
  require(channels_last() || shape.size() == 4);
  const int first = channels_last() ? 0 : 2;
  return {static_cast<int>(shape[first]), static_cast<int>(shape[first + 1])};
}

cpu::View Tensor::view(cpu::Grid grid, int channels) const {
  require(shape == std::vector<int64_t>{grid.height, grid.width, channels});
  return cpu::View::dense(data, type == kHalf, channels, grid.area());
}

cpu::Planes Tensor::planes(cpu::Grid grid, int channels) const {
  require(shape == std::vector<int64_t>{1, channels, grid.height, grid.width});
  return {data, channels, type == kHalf, grid};
}

bool Tensor::flag() const { return *static_cast<const int32_t*>(data) != 0; }

std::vector<float> Tensor::floats() const {
  std::vector<float> values(
      std::accumulate(shape.begin(), shape.end(), int64_t{1}, std::multiplies<>()));
  if (type == kHalf) {
    cpu::kernels().widen(static_cast<const cpu::Half*>(data), values.size(), values.data());
  } else {
    std::copy_n(static_cast<const float*>(data), values.size(), values.data());
  }
  return values;
}

Tensor Call::input(int index) const {
  const OrtValue* value;
  api_.check(api_.KernelContext_GetInput(context_, index, &value));
  return {api_, value};
}

Tensor Call::output(int index, const std::vector<int64_t>& shape) const {
  OrtValue* value;
  api_.check(api_.KernelContext_GetOutput(context_, index, shape.data(), shape.size(), &value));
  return {api_, value};
}

cpu::View Call::output_view(int index, cpu::Grid grid, int channels) const {
  const cpu::View view = output(index, {grid.height, grid.width, channels}).view(grid, channels);
  ask_for_large_pages(view);
  return view;
}

cpu::Planes Call::output_planes(int index, cpu::Grid grid, int channels) const {
  return output(index, {1, channels, grid.height, grid.width}).planes(grid, channels);
}

cpu::Parallel Call::parallel() const {
  return [this](int count, const std::function<void(int)>& task) {
    Work work{task};
    api_.check(api_.KernelContext_ParallelFor(context_, run_task, count, 0, &work));
    if (work.failed) throw std::bad_alloc();
  };
}

}  // namespace mtu::ort
