// What a back end supplies, as in mtu_runtime/_native/backend.py.
#pragma once

#include <memory>
#include <string>

#include "common/frames/clip_window.h"
#include "common/frames/conversion.h"
#include "common/frames/host_frames.h"
#include "common/model/model_format.h"
#include "common/system/errors.h"

namespace mtu {

struct PlacedFrame : Pixels {
  bool on_gpu;
  void* cuda_stream;
};

inline void require_argument(bool holds, const char* message) {
  if (!holds) throw Error(MTU_BAD_ARGUMENT, message);
}

class Stream {
 public:
  virtual ~Stream() = default;
  // Refuses a frame that is not where it says.
  virtual void check_place(const PlacedFrame&) const {}
  // Copies a frame in, and answers the questions. The answers last until the next call.
  virtual const Inspection& store(int slot, const PlacedFrame& frame, Questions questions) = 0;
  // At a strength of zero, the output is the frame as it was given.
  virtual void step(const Step& step, double strength, const PlacedFrame& output) = 0;
};

class Backend {
 public:
  virtual ~Backend() = default;
  virtual std::unique_ptr<Stream> open(const PlacedFrame& like, double scale) = 0;
  // What the user should be warned of about this model, or an empty text.
  virtual const char* notice() const { return ""; }
  // Whether a forked child may open streams, and destroy it. CUDA allows neither.
  virtual bool survives_fork() const { return false; }
};

std::shared_ptr<Backend> load_onnx(const ModelSource& source, const mtu_engine_options& options);
std::shared_ptr<Backend> load_plan(const ModelSource& source, const mtu_engine_options& options);

}  // namespace mtu
