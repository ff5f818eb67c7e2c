#include "conversion.h"

#include <algorithm>
#include <cmath>
#include <cstdio>

#include "clip_window.h"
#include "common/system/errors.h"

namespace mtu {
namespace {

void check_range(const char* name, double value, double least, double most) {
  if (value >= least && value <= most) return;
  char message[128];
  std::snprintf(message, sizeof message, "%s is %.15g. Give a number from %g to %g.", name, value,
                least, most);
  throw Error(MTU_BAD_ARGUMENT, message);
}

// Divides the workspace into its parts, and lists the jobs that use them for one frame.
class JobBuilder {
 public:
  explicit JobBuilder(const Conversion& conversion) {
    const Frame& like = conversion.like;
    job_.small_width = small_side(like.width, conversion.frame_options.scale);
    job_.small_height = small_side(like.height, conversion.frame_options.scale);
    job_.strength = static_cast<float>(conversion.frame_options.strength);
    job_.kept = dense_frame(like, nullptr);
    shrinks_ = job_.small_width != like.width || job_.small_height != like.height;
    if (shrinks_ || like.channels == 4 || job_.strength == 0) {
      kept_count_ = conversion.overlapping ? kSlots : kDelay + 1;
    }
    kept_bytes_ = aligned(job_.kept.row_stride * like.height);
    width_ = padded_side(job_.small_width), height_ = padded_side(job_.small_height);
    const int64_t rows = aligned(passes::row_samples(like) * job_.small_height * sizeof(float));
    rows_in_ = kept_count_ * kept_bytes_;
    rows_out_ = rows_in_ + (shrinks_ && conversion.overlapping ? rows : 0);
    changes_ = rows_out_ + (shrinks_ ? rows : 0);
    const size_t each = shrinks_ ? sizeof(Change) : job_.strength != 1 ? 3 * sizeof(float) : 0;
    end_ = changes_ + int64_t{width_} * height_ * each;
  }

  int64_t bytes() const { return end_; }

  Jobs inward(const Frame& frame, int slot, void* planes, char* workspace) {
    aim(frame, slot, workspace);
    if (kept_count_) add(Pass::kKeep, frame.width, frame.height, nullptr, nullptr);
    if (shrinks_) {
      add(Pass::kShrinkDown, frame.width, job_.small_height, nullptr, workspace + rows_in_);
      add(Pass::kShrinkAcross, width_, height_, workspace + rows_in_, planes);
    } else {
      add(Pass::kToPlanes, width_, height_, nullptr, planes);
    }
    return jobs_;
  }

  Jobs outward(const Frame& frame, int slot, const void* planes, const void* restored,
               char* workspace) {
    aim(frame, slot, workspace);
    job_.less = planes;
    char *changes = workspace + changes_, *rows = workspace + rows_out_;
    if (job_.strength == 0) {  // a plain copy, so that not even a float is clamped
      std::swap(job_.frame, job_.kept);
      add(Pass::kKeep, frame.width, frame.height, nullptr, nullptr);
    } else if (shrinks_) {
      add(Pass::kTakeChange, job_.small_width, job_.small_height, restored, changes);
      add(Pass::kEnlargeAcross, frame.width, job_.small_height, changes, rows);
      add(Pass::kEnlargeAndAdd, frame.width, frame.height, rows, nullptr);
    } else if (job_.strength != 1) {
      add(Pass::kWeigh, width_, 3 * height_, restored, changes);
      add(Pass::kToFrame, frame.width, frame.height, changes, nullptr);
    } else {
      add(Pass::kToFrame, frame.width, frame.height, restored, nullptr);
    }
    return jobs_;
  }

 private:
  static_assert(kSlots % (kDelay + 1) == 0, "frames in a row must be kept in different places");

  static int64_t aligned(int64_t bytes) { return (bytes + 255) / 256 * 256; }

  void aim(const Frame& frame, int slot, char* workspace) {
    job_.frame = frame;
    if (kept_count_) job_.kept.data = workspace + slot % kept_count_ * kept_bytes_;
  }

  void add(Pass pass, int columns, int rows, const void* from, void* to) {
    job_.pass = pass, job_.columns = columns, job_.rows = rows, job_.from = from, job_.to = to;
    jobs_.jobs[jobs_.count++] = job_;
  }

  FrameJob job_{};
  Jobs jobs_{};
  bool shrinks_;
  int width_, height_;  // of the planes
  int kept_count_ = 0;
  int64_t kept_bytes_, rows_in_, rows_out_, changes_, end_;
};

}  // namespace

void check_frame_options(FrameOptions frame_options) {
  check_range("scale", frame_options.scale, 0.125, 1);
  check_range("strength", frame_options.strength, 0, 2);
}

int small_side(int side, double scale) { return std::max<int>(std::lround(side * scale), 1); }

std::string Conversion::size_text() const {
  const std::string full = mtu::size_text(like.width, like.height);
  const std::string small = mtu::size_text(small_side(like.width, frame_options.scale),
                                           small_side(like.height, frame_options.scale));
  return small == full ? full : full + ", scaled to " + small;
}

int64_t Conversion::workspace_bytes() const { return JobBuilder(*this).bytes(); }

Jobs Conversion::inward(const Frame& frame, int slot, void* planes, void* workspace) const {
  return JobBuilder(*this).inward(frame, slot, planes, static_cast<char*>(workspace));
}

Jobs Conversion::outward(const Frame& frame, int slot, const void* planes, const void* restored,
                         void* workspace) const {
  return JobBuilder(*this).outward(frame, slot, planes, restored, static_cast<char*>(workspace));
}

FrameJob inspection_job(const Frame& frame, void* inspection) {
  FrameJob job{};
  job.frame = frame, job.to = inspection, job.pass = Pass::kInspect;
  job.columns = std::max(frame.width, kThumbnailWidth);
  job.rows = std::max(frame.height, kThumbnailHeight);
  return job;
}

}  // namespace mtu
