// The objects behind the C interface's handles, as in mtu_runtime/_session/engine.py.
//
// Note [Fork]
// A forked child inherits objects without their threads. ONNX Runtime hangs or crashes when it
// destroys such a session, and CUDA cannot be called at all. So a child destroys nothing that its
// parent made with them, and loads an ONNX file again from memory when it needs it.
#pragma once

#include <unistd.h>

#include <optional>

#include "backend.h"

namespace mtu {

class LoadedModel {
 public:
  explicit LoadedModel(std::shared_ptr<Backend> backend) : backend_(std::move(backend)) {}
  ~LoadedModel();
  // Refuses a forked child that has inherited a GPU's back end.
  Backend& backend() const;
  const char* notice() const { return backend_->notice(); }

 private:
  bool is_stranded() const { return process_ != getpid() && !backend_->survives_fork(); }

  std::shared_ptr<Backend> backend_;
  const pid_t process_ = getpid();
};

class StreamSession {
 public:
  StreamSession(std::shared_ptr<LoadedModel> model, const mtu_session_options& options);
  ~StreamSession() { drop_stream(); }

  // Each says whether it wrote a frame to `output`.
  bool push(const mtu_frame* input, const mtu_frame* output);
  bool flush(const mtu_frame* output);
  void reset() { clip_.reset(); }
  void drop_stream();

 private:
  PlacedFrame checked(const mtu_frame* frame) const;
  bool holds_frames() const { return clip_ && clip_->held(); }
  void leave_parents_stream();
  void start_clip(const PlacedFrame& like);
  void step(const PlacedFrame& output);

  const std::shared_ptr<LoadedModel> model_;
  const mtu_session_options options_;
  pid_t process_ = getpid();  // the process that made the stream
  PlacedFrame form_{};
  std::unique_ptr<Stream> stream_;
  std::optional<ClipWindow> clip_;
  bool flushing_ = false;
  Thumbnail thumbnail_;
};

inline void require_argument(bool holds, const char* message) {
  if (!holds) throw Error(MTU_BAD_ARGUMENT, message);
}

}  // namespace mtu
