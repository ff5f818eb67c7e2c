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

struct PlacedFrame : Frame {
  bool on_gpu;
  void* cuda_stream;
};

class Stream {
 public:
  virtual ~Stream() = default;
  // Refuses a frame that is not where it says.
  virtual void check_place(const PlacedFrame&) const {}
  // Copies a frame in, and makes its thumbnail if one is given.
  virtual void store(int slot, const PlacedFrame& frame, Thumbnail* thumbnail) = 0;
  virtual void step(const Window& window, bool first, const PlacedFrame& output) = 0;
};

class Backend {
 public:
  virtual ~Backend() = default;
  virtual std::unique_ptr<Stream> open(const PlacedFrame& like, FrameOptions frame_options) = 0;
  // What the user should be warned of about this model, or an empty text.
  virtual const char* notice() const { return ""; }
  // Whether a forked child may open streams, and destroy it. CUDA allows neither.
  virtual bool survives_fork() const { return false; }
};

std::shared_ptr<Backend> load_onnx(const std::string& path, const mtu_engine_options& options);
std::shared_ptr<Backend> load_plan(const std::string& path, const mtu_engine_options& options);

}  // namespace mtu
