// The objects behind the C interface's handles, as in mtu_runtime/_session/engine.py.
//
// Note [Fork]
// A forked child inherits objects without their threads. ONNX Runtime hangs or crashes when it
// destroys such a session, and CUDA cannot be called at all. So a child destroys nothing that its
// parent made with them, and loads an ONNX file again from memory when it needs it.
#pragma once

#include <unistd.h>

#include <optional>
#include <utility>

#include "backend.h"
#include "common/frames/sample_range.h"
#include "layouts.h"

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
  bool push(GivenFrame input, GivenFrame output);
  bool flush(GivenFrame output);
  void reset() { clip_.reset(); }
  void drop_stream();

  void set_strength(double strength);
  void set_tag(int64_t tag) { next_tag_ = tag; }
  int64_t result_tag() const { return result_tag_; }
  int64_t skipped_frames() const { return skipped_frames_; }
  const char* take_notice() { return std::exchange(notice_, ""); }

 private:
  bool watches_depth() const;
  void note(const char* notice) { notice_ = notice ? notice : notice_; }
  bool holds_frames() const { return clip_ && clip_->held(); }
  void leave_parents_stream();
  void start_clip(const PlacedFrame& like);
  void step(const PlacedFrame& output);

  const std::shared_ptr<LoadedModel> model_;
  mtu_session_options options_;
  pid_t process_ = getpid();  // the process that made the stream
  PlacedFrame form_{};
  std::unique_ptr<Stream> stream_;
  std::optional<ClipWindow> clip_;
  bool flushing_ = false;
  int64_t next_tag_ = 0, result_tag_ = 0, tags_[kSlots] = {}, skipped_frames_ = 0;
  DepthWatch depth_watch_{};
  const char* notice_ = "";
};

}  // namespace mtu
