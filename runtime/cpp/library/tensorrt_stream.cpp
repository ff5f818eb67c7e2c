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

// A push returns its own step's frame, so there is nothing in one session for a copy to overlap,
// and one CUDA stream is enough. Sessions overlap each other.
class PlanStream : public Stream {
 public:
  PlanStream(Plan& plan, const PlacedFrame& like, double scale)
      : context_(plan.context),
        conversion_{like, scale, /*keeps_grey=*/true, /*overlapping=*/false} {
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
    if (!like.on_gpu) {
      own_->pinned = make<Pinned>(cudaHostAlloc, frame_bytes(), cudaHostAllocDefault);
      staged_ = zeros(frame_bytes());
    }
    own_->inspection = make<Pinned>(cudaHostAlloc, sizeof(Inspection), cudaHostAllocDefault);
    // A picture's RGB exists only on the GPU.
    if (like.on_gpu || like.is_picture()) inspection_on_gpu_ = zeros(sizeof(Inspection));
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
    for (const Frame& plane : frame) {
      cudaPointerAttributes attributes;
      check(cudaPointerGetAttributes(&attributes, plane.data));
      if (attributes.type == cudaMemoryTypeUnregistered || attributes.device != context_.gpu) {
        throw Error(MTU_BAD_FRAME,
                    "A frame is not on the engine's GPU. Check on_gpu, and the gpu option.");
      }
    }
  }

  const Inspection& store(int slot, const PlacedFrame& frame, Questions questions) override {
    const Current current(context_);
    if (frame.on_gpu) {
      check_place(frame);
      order(caller(frame), queue());
    } else {
      finish();  // the last upload may still read the pinned buffer
      run_on_host(copy_jobs(frame, frame_at(own_->pinned.get())));
      check(cudaMemcpyAsync(staged_, own_->pinned.get(), frame_bytes(), cudaMemcpyHostToDevice,
                            queue()));
    }
    const Pixels on_gpu = frame.on_gpu ? static_cast<Pixels>(frame) : frame_at(staged_);
    launch(conversion_.inward(on_gpu, slot, slots_[slot], workspace_));
    if (frame.on_gpu) order(queue(), caller(frame));
    Inspection& inspection = *static_cast<Inspection*>(own_->inspection.get());
    if (!inspection_on_gpu_) {
      inspect_on_host(conversion_, frame, questions, inspection, nullptr);
    } else if (questions.any()) {
      check(cudaMemsetAsync(inspection_on_gpu_, 0, sizeof(Survey), queue()));
      launch(conversion_.inspect(on_gpu, questions, inspection_on_gpu_, workspace_));
      download(&inspection, inspection_on_gpu_, questions.bytes());
    }
    return inspection;
  }

  void step(const Step& step, double strength, const PlacedFrame& output) override {
    const Current current(context_);
    if (!step.skipped) run(step.window, step.first);
    if (output.on_gpu) {
      order(caller(output), queue());
      convert_out(output, step.window[kDelay], strength);
      return order(queue(), caller(output));
    }
    convert_out(frame_at(staged_), step.window[kDelay], strength);
    download(own_->pinned.get(), staged_, frame_bytes());
    run_on_host(copy_jobs(frame_at(own_->pinned.get()), output));
  }

 private:
  cudaStream_t queue() const { return own_->queue.get(); }
  static cudaStream_t caller(const PlacedFrame& frame) {
    return static_cast<cudaStream_t>(frame.cuda_stream);
  }
  size_t frame_bytes() const { return conversion_.like.dense_bytes(); }
  Pixels frame_at(void* address) const { return dense_pixels(conversion_.like, address); }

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

  void launch(const Jobs& jobs) const {
    for (FrameJob job : jobs) check(cuda::launch(cuda::frame_launch(job), &job, queue()));
  }

  void convert_out(const Pixels& frame, int slot, double strength) const {
    const void* restored = outputs_.at(kRestored)[slot % 2];
    launch(conversion_.outward(frame, slot, slots_[slot], restored, strength, workspace_));
  }

  void download(void* to, const void* from, size_t bytes) const {
    check(cudaMemcpyAsync(to, from, bytes, cudaMemcpyDeviceToHost, queue()));
    finish();
  }

  void run(const Window& window, bool first) {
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
    Pinned pinned, inspection;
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
  void* staged_ = nullptr;  // on the GPU: a host's frame on its way
  void* inspection_on_gpu_ = nullptr;
  bool capturing_;  // it ends at the first capture that fails
};

}  // namespace

std::unique_ptr<Stream> open_stream(Plan& plan, const PlacedFrame& like, double scale) {
  const Current current(plan.context);
  return std::make_unique<PlanStream>(plan, like, scale);
}

}  // namespace mtu::gpu
