#include "session.h"

namespace mtu {
namespace {

constexpr char kMatchOutput[] = "Give an output like the input.";

std::string form_of(const PlacedFrame& frame) {
  return size_text(frame.width(), frame.height()) + " " +
         std::to_string(8 * frame.planes[0].sample_bytes) + "-bit" +
         (frame.on_gpu ? " on the GPU" : "");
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
  require_argument(
      !(options.flags & ~(MTU_NO_SCENE_CUTS | MTU_FULL_RANGE | MTU_SKIP_STILL)),
      "A flag is unknown. Give 0, or any of MTU_NO_SCENE_CUTS, MTU_FULL_RANGE and MTU_SKIP_STILL.");
  check_layout(options);
  check_scale(options.scale);
  check_strength(options.strength);
  model_->backend();
}

bool StreamSession::push(GivenFrame input, GivenFrame output) {
  leave_parents_stream();
  const PlacedFrame from = input.placed(options_), to = output.placed(options_);
  require_like(to, from, kMatchOutput);
  if (holds_frames()) {
    require_argument(!flushing_, "A flush is under way. Finish it, or reset the session.");
    require_like(from, form_, "Flush first to start another.");
  } else {
    start_clip(from);
  }
  stream_->check_place(to);
  const Questions questions{watches_depth() || can_be_implausible(from),
                            !(options_.flags & MTU_NO_SCENE_CUTS),
                            (options_.flags & MTU_SKIP_STILL) != 0};
  const Inspection& found = stream_->store(clip_->next_slot(), from, questions);
  if (questions.values) check_values(from, found.survey);
  if (watches_depth()) note(depth_watch_.add(found.survey));
  tags_[clip_->next_slot()] = next_tag_;
  const bool due = clip_->add(questions.thumbnail_in(found), questions.glance_in(found));
  if (due) step(to);
  return due;
}

bool StreamSession::flush(GivenFrame output) {
  leave_parents_stream();
  if (!holds_frames()) return false;
  const PlacedFrame to = output.placed(options_);
  require_like(to, form_, kMatchOutput);
  stream_->check_place(to);
  flushing_ = true;
  note(depth_watch_.end_clip());
  step(to);
  return true;
}

void StreamSession::set_strength(double strength) {
  check_strength(strength);
  options_.strength = strength;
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
    stream_ = model_->backend().open(like, options_.scale);
    form_ = like;
  }
  clip_.emplace();
  flushing_ = false;
}

void StreamSession::step(const PlacedFrame& output) {
  const Step next = clip_->take_step();
  stream_->step(next, options_.strength * next.share, output);
  result_tag_ = tags_[next.window[kDelay]];
  skipped_frames_ += next.skipped;
}

bool StreamSession::watches_depth() const {
  return form_.planes[0].sample_bytes == MTU_UINT16 && !options_.bits &&
         options_.layout != MTU_P010 && depth_watch_.is_watching();
}

}  // namespace mtu
