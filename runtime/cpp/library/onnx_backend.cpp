// ONNX files on the CPU, as in mtu_runtime/_onnx/backend.py.

#include <unistd.h>

#include <cstdlib>
#include <cstring>

#include "backend.h"
#include "common/frames/host_frames.h"
#include "common/system/machine.h"
#include "onnx_runner.h"
#include "onnxruntime/kernel.h"

namespace mtu {
namespace {

template <typename Body>
auto running(Body body) {
  try {
    return body();
  } catch (const ort::Failure& failure) {
    refuse_run(failure.what());
  }
}

// Zeros that are really written, so that the system counts them. See Note [Counting memory].
Owned<void> zeros(size_t bytes) {
  constexpr size_t kSmallestPage = 4096;
  Owned<void> memory(std::calloc(bytes + 1, 1), std::free);
  if (!memory) throw std::bad_alloc();
  for (size_t at = 0; at < bytes; at += kSmallestPage)
    static_cast<volatile char*>(memory.get())[at] = 0;
  return memory;
}

class OnnxStream : public Stream {
 public:
  OnnxStream(std::shared_ptr<OnnxRunner> runner, const Conversion& conversion,
             const std::vector<State>& states, Needs needs)
      : runner_(std::move(runner)),
        share_(runner_->budget, needs, conversion.like.width(), conversion.like.height()),
        conversion_(conversion),
        grid_{conversion.model_height(), conversion.model_width()},
        workspace_(zeros(conversion.workspace_bytes())),
        flag_(tensor(std::array<int64_t, 1>{1}, ort::kInt)) {
    for (Buffer& slot : slots_)
      slot = tensor(std::array<int64_t, 4>{1, 3, grid_.height, grid_.width}, ort::kFloat);
    input_names_.assign(std::begin(kFrameInputs), std::end(kFrameInputs));
    input_names_.push_back(kFirst);
    for (const State& state : states) {
      const ort::Type type = state.half ? ort::kHalf : ort::kFloat;
      states_.push_back(tensor(state.shape, type));
      spares_.push_back(state.in_place ? Buffer{} : tensor(state.shape, type));
      input_names_.push_back(state.input);
      output_names_.push_back(state.output);
    }
    share_.settle();
  }

  const Inspection& store(int slot, const PlacedFrame& frame, Questions questions) override {
    run_on_host(conversion_.inward(frame, slot, slots_[slot].memory.get(), workspace_.get()));
    inspect_on_host(conversion_, frame, questions, inspection_, workspace_.get());
    return inspection_;
  }

  void step(const Step& step, double strength, const PlacedFrame& output) override {
    const int slot = step.window[kDelay];
    const void* planes = slots_[slot].memory.get();
    const void* restored =
        step.skipped ? planes : running([&] { return run(step.window, step.first); });
    run_on_host(conversion_.outward(output, slot, planes, restored, strength, workspace_.get()));
  }

 private:
  struct Buffer {
    Owned<void> memory{nullptr, std::free};
    Owned<OrtValue> value{nullptr, nullptr};
  };

  template <typename Shape>
  Buffer tensor(const Shape& shape, ort::Type type) const {
    const ort::Api& api = runner_->api;
    size_t bytes = type == ort::kHalf ? 2 : 4;
    for (const int64_t size : shape) bytes *= size;
    Buffer buffer{zeros(bytes)};
    buffer.value =
        runner_->make(api.ReleaseValue, api.CreateTensorWithDataAsOrtValue, runner_->memory.get(),
                      buffer.memory.get(), bytes, shape.data(), shape.size(), type);
    return buffer;
  }

  // Returns the restored planes.
  const void* run(const Window& window, bool first) {
    const ort::Api& api = runner_->api;
    *static_cast<int32_t*>(flag_.memory.get()) = first;
    std::vector<const OrtValue*> inputs;
    for (const int slot : window) inputs.push_back(slots_[slot].value.get());
    inputs.push_back(flag_.value.get());
    for (const Buffer& state : states_) inputs.push_back(state.value.get());
    std::vector<OrtValue*> outputs;
    for (size_t i = 0; i < states_.size(); ++i)
      outputs.push_back((spares_[i].value ? spares_[i] : states_[i]).value.get());
    share_.begin_step();
    api.check(api.Run(runner_->session.get(), nullptr, input_names_.data(), inputs.data(),
                      inputs.size(), output_names_.data(), outputs.size(), outputs.data()));
    share_.end_step();
    const OrtValue* restored = nullptr;
    for (size_t i = 0; i < outputs.size(); ++i) {
      if (spares_[i].value) std::swap(states_[i], spares_[i]);
      if (!std::strcmp(output_names_[i], kRestored)) restored = outputs[i];
    }
    ort::require(restored);
    const cpu::Planes planes = ort::Tensor(api, restored).planes(grid_, 3);
    ort::require(!planes.half);
    return planes.data;
  }

  const std::shared_ptr<OnnxRunner> runner_;
  MemoryShare share_;
  const Conversion conversion_;
  const cpu::Grid grid_;
  const Owned<void> workspace_;
  Inspection inspection_;
  Buffer flag_, slots_[kSlots];
  std::vector<Buffer> states_, spares_;
  std::vector<const char*> input_names_, output_names_;
};

class OnnxBackend : public Backend {
 public:
  OnnxBackend(const ModelSource& source, const mtu_engine_options& options)
      : model_(source, !options.no_native),
        library_(open_onnxruntime(options.onnxruntime)),
        threads_(options.threads) {
    runner();
  }

  std::unique_ptr<Stream> open(const PlacedFrame& like, double scale) override {
    if (like.on_gpu) {
      throw Error(MTU_BAD_FRAME,
                  "The frame is on a GPU. Copy it to the host, or use a TensorRT plan.");
    }
    const Conversion conversion{like, scale, /*keeps_grey=*/true, /*overlapping=*/false};
    const Needs needs = model_.needs(conversion);
    const std::shared_ptr<OnnxRunner> used = runner();
    if (is_worth_freeing(needs)) {
      const std::lock_guard lock(process_mutex());
      kept_.reset();
    }
    return running([&] {
      return std::make_unique<OnnxStream>(used, conversion, model_.states(conversion), needs);
    });
  }

  const char* notice() const override { return model_.notice().c_str(); }
  bool survives_fork() const override { return true; }

 private:
  std::shared_ptr<OnnxRunner> runner() {
    const pid_t process = getpid();
    std::unique_lock lock(process_mutex());
    if (auto live = process == process_ ? live_.lock() : nullptr) return live;
    lock.unlock();
    const auto destroy = [process](OnnxRunner* runner) {
      if (process == getpid()) delete runner;  // See Note [Fork].
    };
    const std::shared_ptr<OnnxRunner> made(new OnnxRunner(library_, model_, threads_), destroy);
    const std::lock_guard again(process_mutex());
    if (auto live = process == process_ ? live_.lock() : nullptr) return live;
    process_ = process;
    live_ = kept_ = made;
    return made;
  }

  const OnnxModel model_;
  const OrtApiBase* const library_;
  const int threads_;
  // The streams own the runner, so that its pool of memory is freed when the last one closes. While
  // that pool is small the back end keeps the runner too, which saves loading it again.
  std::weak_ptr<OnnxRunner> live_;
  std::shared_ptr<OnnxRunner> kept_;
  pid_t process_ = 0;  // the process that made the runner
};

}  // namespace

std::shared_ptr<Backend> load_onnx(const ModelSource& source, const mtu_engine_options& options) {
  return std::make_shared<OnnxBackend>(source, options);
}

}  // namespace mtu
