#include "tensorrt_stream.h"

#include <algorithm>
#include <cstring>
#include <map>
#include <optional>

#include "tensorrt/launch.h"

namespace mtu::gpu {
namespace {

using namespace nvinfer1;

// A plan with this key in its metadata failed its test with CUDA graphs.
constexpr char kNoCudaGraphs[] = "mtu.no_cuda_graphs";

void copy_rows(const Frame& from, const Frame& to) {
  for (int y = 0; y < from.height; ++y) {
    std::memcpy(to.data + y * to.row_stride, from.data + y * from.row_stride,
                from.width * from.pixel_stride);
  }
}

// A push returns its own step's frame, so there is nothing in one session for a copy to overlap,
// and one CUDA stream is enough. Sessions overlap each other.
class PlanStream : public Stream {
 public:
  PlanStream(Plan& plan, const PlacedFrame& like, FrameOptions frame_options)
      : context_(plan.context), conversion_{like, frame_options, false} {
    const ICudaEngine& engine = *plan.engine;
    own_->queue = make<Queue>(cudaStreamCreateWithFlags, cudaStreamNonBlocking);
    own_->handover = make<Event>(cudaEventCreateWithFlags, cudaEventDisableTiming);
    own_->finished =
        make<Event>(cudaEventCreateWithFlags, cudaEventDisableTiming | cudaEventBlockingSync);
    Execution& execution =
        own_->execution.emplace(plan, checked_size(conversion_, plan.least(), plan.most()));
    capturing_ = !metadata(engine, kNoCudaGraphs);
    for (void*& slot : slots_) slot = zeros(execution.tensor_bytes(kFrameInputs[0]));
    for (void*& flag : flags_) flag = zeros(sizeof(int32_t));
    check(cudaMemsetAsync(flags_[true], 1, 1, queue()));
    for (int i = 0; i < engine.getNbIOTensors(); ++i) {
      const char* name = engine.getIOTensorName(i);
      if (engine.getTensorIOMode(name) == TensorIOMode::kOUTPUT) {
        outputs_[name] = {zeros(execution.tensor_bytes(name)), zeros(execution.tensor_bytes(name))};
      } else if (std::string(name).rfind(kPrevious, 0) == 0) {
        state_inputs_.push_back(name);
      }
    }
    workspace_ = zeros(conversion_.workspace_bytes());
    staged_ = dense_frame(like, nullptr);
    const size_t bytes = like.on_gpu ? sizeof(Inspection) : frame_bytes();
    own_->pinned = make<Pinned>(cudaHostAlloc, bytes, cudaHostAllocDefault);
    staged_.data = static_cast<char*>(zeros(bytes));
    execution.specialise([&] {
      require(enqueue(Window{}, true));
      finish();
    });
  }

  ~PlanStream() override {
    const Current current(context_);
    own_.reset();
  }

  void check_place(const PlacedFrame& frame) const override {
    if (!frame.on_gpu) return;
    const Current current(context_);
    cudaPointerAttributes attributes;
    check(cudaPointerGetAttributes(&attributes, frame.data));
    if (attributes.type == cudaMemoryTypeUnregistered || attributes.device != context_.gpu) {
      throw Error(MTU_BAD_FRAME,
                  "A frame is not on the engine's GPU. Check on_gpu, and the gpu option.");
    }
  }

  void store(int slot, const PlacedFrame& frame, Thumbnail* thumbnail) override {
    const Current current(context_);
    if (frame.on_gpu) {
      check_place(frame);
      order(caller(frame), queue());
      if (thumbnail || frame.sample_bytes == sizeof(float)) inspect(frame, thumbnail);
      convert_in(frame, slot);
      return order(queue(), caller(frame));
    }
    if (!has_plausible_values(frame)) refuse_values();
    finish();  // the last upload may still read the pinned buffer
    copy_rows(frame, pinned_frame());
    check(cudaMemcpyAsync(staged_.data, own_->pinned.get(), frame_bytes(), cudaMemcpyHostToDevice,
                          queue()));
    convert_in(staged_, slot);
    if (thumbnail) make_thumbnail(frame, *thumbnail);
  }

  void step(const Window& window, bool first, const PlacedFrame& output) override {
    const Current current(context_);
    // Only steady windows get graphs, for the reasons in mtu_runtime/_tensorrt/steps.py.
    const bool steady = !first && std::adjacent_find(window.begin(), window.end()) == window.end();
    GraphExec& graph = own_->graphs[window[kDelay]];
    if (steady && !graph && capturing_ && own_->execution->can_capture(queue())) {
      capture(window, graph);
    }
    if (steady && graph) {
      check(cudaGraphLaunch(graph.get(), queue()));
    } else {
      require(enqueue(window, first));
    }
    if (output.on_gpu) {
      order(caller(output), queue());
      convert_out(output, window[kDelay]);
      return order(queue(), caller(output));
    }
    convert_out(staged_, window[kDelay]);
    download(frame_bytes());
    copy_rows(pinned_frame(), output);
  }

 private:
  cudaStream_t queue() const { return own_->queue.get(); }
  static cudaStream_t caller(const PlacedFrame& frame) {
    return static_cast<cudaStream_t>(frame.cuda_stream);
  }
  size_t frame_bytes() const { return staged_.row_stride * staged_.height; }

  Frame pinned_frame() const { return dense_frame(staged_, own_->pinned.get()); }

  void* zeros(size_t bytes) {
    void* address =
        own_->memory.emplace_back(make<Memory>(cudaMalloc, std::max<size_t>(bytes, 1))).get();
    check(cudaMemsetAsync(address, 0, bytes, queue()));
    return address;
  }

  void order(cudaStream_t earlier, cudaStream_t later) const {
    check(cudaEventRecord(own_->handover.get(), earlier));
    check(cudaStreamWaitEvent(later, own_->handover.get(), 0));
  }

  // Sleeps until the queued work is done. See Note [Waiting] in mtu_runtime/_cuda/driver.py.
  void finish() const {
    check(cudaEventRecord(own_->finished.get(), queue()));
    check(cudaEventSynchronize(own_->finished.get()));
  }

  void launch(FrameJob job) const { check(cuda::launch(cuda::frame_launch(job), &job, queue())); }

  void convert_in(const Frame& frame, int slot) const {
    for (const FrameJob& job : conversion_.inward(frame, slot, slots_[slot], workspace_))
      launch(job);
  }

  void convert_out(const Frame& frame, int slot) const {
    const void* restored = outputs_.at(kRestored)[slot % 2];
    for (const FrameJob& job :
         conversion_.outward(frame, slot, slots_[slot], restored, workspace_)) {
      launch(job);
    }
  }

  void download(size_t bytes) const {
    check(
        cudaMemcpyAsync(own_->pinned.get(), staged_.data, bytes, cudaMemcpyDeviceToHost, queue()));
    finish();
  }

  void inspect(const Frame& frame, Thumbnail* thumbnail) const {
    check(cudaMemsetAsync(staged_.data, 0, sizeof(Inspection), queue()));
    launch(inspection_job(frame, staged_.data));
    download(sizeof(Inspection));
    const auto& inspection = *static_cast<const Inspection*>(own_->pinned.get());
    if (inspection.implausible) refuse_values();
    if (thumbnail) *thumbnail = inspection.thumbnail;
  }

  bool enqueue(const Window& window, bool first) const {
    IExecutionContext& context = own_->execution->context();
    const int turn = window[kDelay] % 2;
    bool bound = context.setTensorAddress(kFirst, flags_[first]);
    for (size_t i = 0; i < window.size(); ++i)
      bound &= context.setTensorAddress(kFrameInputs[i], slots_[window[i]]);
    for (const auto& [name, buffers] : outputs_)
      bound &= context.setTensorAddress(name.c_str(), buffers[turn]);
    for (const char* name : state_inputs_) {
      const auto source = outputs_.find(name + std::strlen(kPrevious));
      bound &= source != outputs_.end() && context.setTensorAddress(name, source->second[1 - turn]);
    }
    return bound && context.enqueueV3(queue());
  }

  void capture(const Window& window, GraphExec& result) {
    check(cudaStreamBeginCapture(queue(), cudaStreamCaptureModeThreadLocal));
    const bool enqueued = enqueue(window, false);
    cudaGraph_t captured = nullptr;
    const bool ended = cudaStreamEndCapture(queue(), &captured) == cudaSuccess;
    const Graph graph(captured);
    cudaGraphExec_t ready = nullptr;
    capturing_ = enqueued && ended && cudaGraphInstantiate(&ready, captured, 0) == cudaSuccess;
    if (capturing_) return result.reset(ready);
    cudaGetLastError();
    take_errors();
  }

  // These are kept together, so that all can be freed while their GPU is current.
  struct Owned {
    ~Owned() {
      if (queue) cudaStreamSynchronize(queue.get());  // queued work may still use the rest
    }

    Queue queue;
    Event handover, finished;
    Pinned pinned;
    std::vector<Memory> memory;
    std::optional<Execution> execution;
    GraphExec graphs[kSlots];
  };

  const Context& context_;
  const Conversion conversion_;
  std::unique_ptr<Owned> own_ = std::make_unique<Owned>();
  void *slots_[kSlots], *flags_[2], *workspace_;
  std::map<std::string, std::array<void*, 2>, std::less<>> outputs_;
  std::vector<const char*> state_inputs_;
  Frame staged_;    // on the GPU: a host frame on its way, or an Inspection
  bool capturing_;  // it ends at the first capture that fails
};

}  // namespace

std::unique_ptr<Stream> open_stream(Plan& plan, const PlacedFrame& like,
                                    FrameOptions frame_options) {
  const Current current(plan.context);
  return std::make_unique<PlanStream>(plan, like, frame_options);
}

}  // namespace mtu::gpu
