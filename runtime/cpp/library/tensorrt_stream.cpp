#include "tensorrt_stream.h"

#include <algorithm>
#include <cstring>
#include <map>

#include "common/host_frames.h"
#include "cuda_support.h"
#include "tensorrt/launch.h"

namespace mtu::gpu {
namespace {

using namespace nvinfer1;

void require(bool succeeded) {
  if (succeeded) return;
  const std::string errors = take_errors();
  if (tells_of_no_memory(errors)) out_of_memory();
  throw Error(MTU_DEVICE_ERROR,
              "TensorRT failed. Check the GPU, and the plan with mtu-check. It says: " + errors);
}

Dims bound(const ICudaEngine& engine, const char* input, OptProfileSelector which) {
  const Dims shape = engine.getTensorShape(input);
  const bool dynamic = std::count(shape.d, shape.d + shape.nbDims, -1);
  return dynamic ? engine.getProfileShape(input, 0, which) : shape;
}

void copy_rows(const Frame& from, const Frame& to) {
  for (int y = 0; y < from.height; ++y) {
    std::memcpy(to.data + y * to.row_stride, from.data + y * from.row_stride,
                from.width * from.pixel_stride);
  }
}

// A push returns its own step's frame, so there is nothing in one session for a copy to overlap,
// and one CUDA stream does. Sessions overlap each other.
class PlanStream : public Stream {
 public:
  PlanStream(ICudaEngine& engine, int gpu, const PlacedFrame& like) : gpu_(gpu) {
    own_->queue = make<Queue>(cudaStreamCreateWithFlags, cudaStreamNonBlocking);
    own_->handover = make<Event>(cudaEventCreateWithFlags, cudaEventDisableTiming);
    make_context(engine, like);
    for (void*& slot : slots_) slot = zeros(tensor_bytes(engine, kFrameInputs[0]));
    for (void*& flag : flags_) flag = zeros(sizeof(int32_t));
    check(cudaMemsetAsync(flags_[true], 1, 1, queue()));
    for (int i = 0; i < engine.getNbIOTensors(); ++i) {
      const char* name = engine.getIOTensorName(i);
      if (engine.getTensorIOMode(name) == TensorIOMode::kOUTPUT) {
        outputs_[name] = {zeros(tensor_bytes(engine, name)), zeros(tensor_bytes(engine, name))};
      } else if (std::string(name).rfind(kPrevious, 0) == 0) {
        state_inputs_.push_back(name);
      }
    }
    staged_ = like;
    staged_.row_stride = like.width * like.pixel_stride;
    const size_t bytes = like.on_gpu ? sizeof(Inspection) : frame_bytes();
    own_->pinned = make<Pinned>(cudaHostAlloc, bytes, cudaHostAllocDefault);
    staged_.data = static_cast<char*>(zeros(bytes));
  }

  ~PlanStream() override {
    const Current current(gpu_);
    cudaStreamSynchronize(queue());
    own_.reset();
  }

  void store(int slot, const PlacedFrame& frame, Thumbnail* thumbnail) override {
    const Current current(gpu_);
    if (frame.on_gpu) {
      check_home(frame);
      order(caller(frame), queue());
      if (thumbnail || frame.sample_bytes == sizeof(float)) inspect(frame, thumbnail);
      launch("frame_to_planes", frame, slots_[slot]);
      return order(queue(), caller(frame));
    }
    if (!has_plausible_values(frame)) refuse_values();
    check(cudaStreamSynchronize(queue()));  // the last upload may still read the pinned buffer
    copy_rows(frame, pinned_frame());
    check(cudaMemcpyAsync(staged_.data, own_->pinned.get(), frame_bytes(), cudaMemcpyHostToDevice,
                          queue()));
    launch("frame_to_planes", staged_, slots_[slot]);
    if (thumbnail) make_thumbnail(frame, *thumbnail);
  }

  void step(const Window& window, bool first, const PlacedFrame& output) override {
    const Current current(gpu_);
    // Only steady windows get graphs, for the reasons in mtu_runtime/_tensorrt/steps.py.
    const bool steady = !first && std::adjacent_find(window.begin(), window.end()) == window.end();
    GraphExec& graph = own_->graphs[window[kDelay]];
    if (steady && !graph && can_capture_) capture(window, graph);
    if (steady && graph) {
      check(cudaGraphLaunch(graph.get(), queue()));
    } else {
      require(enqueue(window, first));
    }
    void* restored = outputs_.at(kRestored)[window[kDelay] % 2];
    if (output.on_gpu) {
      order(caller(output), queue());
      launch("planes_to_frame", output, restored);
      return order(queue(), caller(output));
    }
    launch("planes_to_frame", staged_, restored);
    download(frame_bytes());
    copy_rows(pinned_frame(), output);
  }

 private:
  cudaStream_t queue() const { return own_->queue.get(); }
  static cudaStream_t caller(const PlacedFrame& frame) {
    return static_cast<cudaStream_t>(frame.cuda_stream);
  }
  size_t frame_bytes() const { return staged_.row_stride * staged_.height; }

  Frame pinned_frame() const {
    Frame frame = staged_;
    frame.data = static_cast<char*>(own_->pinned.get());
    return frame;
  }

  void make_context(ICudaEngine& engine, const Frame& like) {
    const Dims least = bound(engine, kFrameInputs[0], OptProfileSelector::kMIN);
    const Dims most = bound(engine, kFrameInputs[0], OptProfileSelector::kMAX);
    const int64_t height = padded_side(like.height), width = padded_side(like.width);
    if (height < least.d[2] || height > most.d[2] || width < least.d[3] || width > most.d[3]) {
      const std::string size = size_text(like.width, like.height);
      throw Error(MTU_BAD_FRAME, "The frame is " + size + ", and this plan takes " +
                                     size_text(least.d[3], least.d[2]) + " to " +
                                     size_text(most.d[3], most.d[2]) +
                                     ". Build one with mtu-export --size " + size + ".");
    }
    own_->context.reset(
        engine.createExecutionContext(ExecutionContextAllocationStrategy::kUSER_MANAGED));
    require(own_->context != nullptr);
    for (int i = 0; i < engine.getNbIOTensors(); ++i) {
      const char* name = engine.getIOTensorName(i);
      if (engine.getTensorIOMode(name) != TensorIOMode::kINPUT) continue;
      Dims shape = bound(engine, name, OptProfileSelector::kMAX);
      if (shape.nbDims != 4) continue;
      const int scale = shape.d[2] == most.d[2] ? 1 : cuda::kCell;
      shape.d[2] = height / scale, shape.d[3] = width / scale;
      require(own_->context->setInputShape(name, shape));
    }
    const size_t bytes = own_->context->updateDeviceMemorySizeForShapes();
    own_->context->setDeviceMemoryV2(zeros(bytes), bytes);
  }

  size_t tensor_bytes(const ICudaEngine& engine, const char* name) const {
    const Dims shape = own_->context->getTensorShape(name);
    const int64_t group = engine.getTensorFormat(name) == TensorFormat::kHWC8 ? 8 : 1;
    const int64_t channels = (shape.d[1] + group - 1) / group * group;
    return channels * shape.d[2] * shape.d[3] *
           (engine.getTensorDataType(name) == DataType::kHALF ? 2 : 4);
  }

  void* zeros(size_t bytes) {
    void* address =
        own_->memory.emplace_back(make<Memory>(cudaMalloc, std::max<size_t>(bytes, 1))).get();
    check(cudaMemsetAsync(address, 0, bytes, queue()));
    return address;
  }

  void check_home(const Frame& frame) const {
    cudaPointerAttributes attributes;
    check(cudaPointerGetAttributes(&attributes, frame.data));
    if (attributes.type == cudaMemoryTypeUnregistered || attributes.device != gpu_) {
      throw Error(MTU_BAD_FRAME,
                  "The frame is not on the engine's GPU. Check on_gpu, and the gpu option.");
    }
  }

  void order(cudaStream_t earlier, cudaStream_t later) const {
    check(cudaEventRecord(own_->handover.get(), earlier));
    check(cudaStreamWaitEvent(later, own_->handover.get(), 0));
  }

  void launch(const char* kernel, const Frame& frame, void* other) const {
    FrameJob job{frame, other};
    check(cuda::launch(cuda::frame_launch(kernel, frame), &job, queue()));
  }

  void download(size_t bytes) const {
    check(
        cudaMemcpyAsync(own_->pinned.get(), staged_.data, bytes, cudaMemcpyDeviceToHost, queue()));
    check(cudaStreamSynchronize(queue()));
  }

  void inspect(const Frame& frame, Thumbnail* thumbnail) const {
    check(cudaMemsetAsync(staged_.data, 0, sizeof(Inspection), queue()));
    launch("inspect_frame", frame, staged_.data);
    download(sizeof(Inspection));
    const auto& inspection = *static_cast<const Inspection*>(own_->pinned.get());
    if (inspection.implausible) refuse_values();
    if (thumbnail) *thumbnail = inspection.thumbnail;
  }

  bool enqueue(const Window& window, bool first) const {
    IExecutionContext& context = *own_->context;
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
    can_capture_ = enqueued && ended && cudaGraphInstantiate(&ready, captured, 0) == cudaSuccess;
    if (can_capture_) return result.reset(ready);
    cudaGetLastError();
    take_errors();
  }

  // Together, so that all of it can be freed while its GPU is current.
  struct Owned {
    Queue queue;
    Event handover;
    Pinned pinned;
    std::vector<Memory> memory;
    std::unique_ptr<IExecutionContext> context;
    GraphExec graphs[kSlots];
  };

  const int gpu_;
  std::unique_ptr<Owned> own_ = std::make_unique<Owned>();
  void *slots_[kSlots], *flags_[2];
  std::map<std::string, std::array<void*, 2>, std::less<>> outputs_;
  std::vector<const char*> state_inputs_;
  Frame staged_;  // on the GPU: a host frame on its way, or an Inspection
  bool can_capture_ = true;
};

}  // namespace

std::unique_ptr<Stream> open_stream(ICudaEngine& engine, int gpu, const PlacedFrame& like) {
  const Current current(gpu);
  return std::make_unique<PlanStream>(engine, gpu, like);
}

}  // namespace mtu::gpu
