#include "session.h"

#include <algorithm>

namespace mtu {
namespace {

constexpr int kLongestSide = 8192;
constexpr char kMatchOutput[] = "Give an output like the input.";

std::string form_of(const PlacedFrame& frame) {
  return size_text(frame.width, frame.height) + " " + std::to_string(8 * frame.sample_bytes) +
         "-bit" + (frame.on_gpu ? " on the GPU" : "");
}

void require_like(const PlacedFrame& frame, const PlacedFrame& form, const char* remedy) {
  if (form_of(frame) == form_of(form)) return;
  throw Error(MTU_BAD_FRAME, "A frame is " + form_of(frame) + ", but this clip is " +
                                 form_of(form) + ". " + remedy);
}

}  // namespace

LoadedModel::~LoadedModel() {
  // See Note [Fork].
  if (is_stranded()) new (std::nothrow) std::shared_ptr(std::move(backend_));
}

Backend& LoadedModel::backend() const {
  if (!is_stranded()) return *backend_;
  throw Error(MTU_DEVICE_ERROR,
              "The engine was opened on a GPU before this process was forked, and CUDA does not "
              "work in a forked child. Open engines only after the fork.");
}

StreamSession::StreamSession(std::shared_ptr<LoadedModel> model, const mtu_session_options& options)
    : model_(std::move(model)), options_(options) {
  require_argument(options.flags <= MTU_NO_SCENE_CUTS,
                   "A flag is unknown. Give 0 or MTU_NO_SCENE_CUTS.");
  require_argument(options.layout >= MTU_RGB && options.layout <= MTU_BGRA,
                   "The layout is unknown. Give MTU_RGB, MTU_BGR, MTU_RGBA or MTU_BGRA.");
  check_frame_options({options.scale, options.strength});
  model_->backend();
}

bool StreamSession::push(const mtu_frame* input, const mtu_frame* output) {
  leave_parents_stream();
  const PlacedFrame from = checked(input), to = checked(output);
  require_like(to, from, kMatchOutput);
  if (holds_frames()) {
    require_argument(!flushing_, "A flush is under way. Finish it, or reset the session.");
    require_like(from, form_, "Flush first to start another.");
  } else {
    start_clip(from);
  }
  stream_->check_place(to);
  Thumbnail* thumbnail = options_.flags & MTU_NO_SCENE_CUTS ? nullptr : &thumbnail_;
  stream_->store(clip_->next_slot(), from, thumbnail);
  const bool due = clip_->add(thumbnail);
  if (due) step(to);
  return due;
}

bool StreamSession::flush(const mtu_frame* output) {
  leave_parents_stream();
  if (!holds_frames()) return false;
  const PlacedFrame to = checked(output);
  require_like(to, form_, kMatchOutput);
  stream_->check_place(to);
  flushing_ = true;
  step(to);
  return true;
}

void StreamSession::drop_stream() {
  if (process_ != getpid()) stream_.release();  // See Note [Fork].
  process_ = getpid();
  clip_.reset();
  stream_.reset();
}

void StreamSession::leave_parents_stream() {
  if (process_ == getpid()) return;
  require_argument(!holds_frames(),
                   "This clip began before the process was forked, and stays the parent's. Reset "
                   "the session, or open a new one.");
  drop_stream();
}

void StreamSession::start_clip(const PlacedFrame& like) {
  if (!stream_ || form_of(like) != form_of(form_)) {
    drop_stream();
    stream_ = model_->backend().open(like, {options_.scale, options_.strength});
    form_ = like;
  }
  clip_.emplace();
  flushing_ = false;
}

void StreamSession::step(const PlacedFrame& output) {
  const Step next = clip_->take_step();
  stream_->step(next.window, next.first, output);
}

PlacedFrame StreamSession::checked(const mtu_frame* frame) const {
  require_argument(frame && frame->data, "A frame or its data is NULL. Give a buffer.");
  const int bytes = frame->type;
  if (bytes != MTU_UINT8 && bytes != MTU_UINT16 && bytes != MTU_FLOAT32) {
    throw Error(MTU_BAD_FRAME, "The frame's type is " + std::to_string(bytes) +
                                   ". Give MTU_UINT8, MTU_UINT16 or MTU_FLOAT32.");
  }
  if (std::min(frame->width, frame->height) < 1 ||
      std::max(frame->width, frame->height) > kLongestSide) {
    throw Error(MTU_BAD_FRAME, "The frame size is " + size_text(frame->width, frame->height) +
                                   ". Each side must be from 1 to 8192 pixels.");
  }
  Frame like{};
  like.width = frame->width, like.height = frame->height, like.sample_bytes = bytes;
  like.channels = options_.layout == MTU_RGBA || options_.layout == MTU_BGRA ? 4 : 3;
  like.blue_first = options_.layout == MTU_BGR || options_.layout == MTU_BGRA;
  PlacedFrame placed{dense_frame(like, frame->data), frame->on_gpu != 0, frame->cuda_stream};
  const long long row = placed.row_stride, stride = frame->row_stride ? frame->row_stride : row;
  if ((stride > -row && stride < row) || stride % bytes ||
      reinterpret_cast<uintptr_t>(frame->data) % bytes) {
    throw Error(MTU_BAD_FRAME,
                "The frame's rows overlap or are misaligned. Give row_stride in bytes.");
  }
  placed.row_stride = stride;
  return placed;
}

}  // namespace mtu
