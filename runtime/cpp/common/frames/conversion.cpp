#include "conversion.h"

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <utility>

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

void add_copy(Jobs& jobs, const Pixels& from, const Pixels& to) {
  for (int i = 0; i < from.count; ++i) {
    FrameJob& job = jobs.jobs[jobs.count++] = {};
    job.pass = Pass::kKeep, job.frame = from.planes[i], job.kept = to.planes[i];
    job.columns = job.frame.width, job.rows = job.frame.height;
  }
}

// Divides the workspace into its parts, and lists the jobs that use them for one frame.
//
// A picture goes through the same passes as a frame of 16-bit RGB, as it does in mtu-run. Only the
// picture is kept, since its RGB is four times as large and quick to make again.
class JobBuilder {
 public:
  JobBuilder(const Conversion& conversion, void* workspace)
      : like_(conversion.like),
        keeps_grey_(conversion.keeps_grey),
        workspace_(static_cast<char*>(workspace)),
        rgb_(like_.planes[0]),
        width_(conversion.model_width()),
        height_(conversion.model_height()) {
    job_.small_width = conversion.small_width(), job_.small_height = conversion.small_height();
    shrinks_ = job_.small_width != like_.width() || job_.small_height != like_.height();
    if (like_.is_picture()) {
      rgb_ = {};
      rgb_.width = like_.width(), rgb_.height = like_.height();
      rgb_.sample_bytes = 2, rgb_.channels = 3;
    }
    // Three integer channels at full size can be had again, exactly, from the model's planes.
    if (like_.is_picture() || shrinks_ || rgb_.channels == 4 || rgb_.sample_bytes == 4) {
      kept_count_ = conversion.overlapping ? kSlots : kDelay + 1;
    }
    const int64_t samples = passes::row_samples(rgb_);
    const int64_t rgb = like_.is_picture() ? samples * like_.height() * rgb_.sample_bytes : 0;
    const int64_t rows = shrinks_ ? samples * job_.small_height * sizeof(float) : 0;
    has_colour_ = reserve(kSlots * sizeof(int));
    kept_ = reserve(kept_count_ * aligned(like_.dense_bytes()));
    rgb_in_ = reserve(rgb), rows_in_ = reserve(rows);
    before_ = conversion.overlapping ? reserve(rgb) : rgb_in_;
    rows_out_ = conversion.overlapping ? reserve(rows) : rows_in_;
    after_ = reserve(rgb);
    changes_ = reserve(shrinks_ ? int64_t{width_} * height_ * sizeof(Change) : 0);
  }

  int64_t bytes() const { return end_; }

  Jobs inward(const Pixels& frame, int slot, void* planes) {
    aim(frame, slot);
    if (kept_count_) add_copy(jobs_, frame, kept(slot));
    if (like_.is_picture()) add_rgb(slot, rgb_in_);
    if (keeps_grey_) {
      add(Pass::kForgetColour, 1, 1, nullptr, nullptr);
      add(Pass::kFindColour, frame.width(), frame.height(), nullptr, nullptr);
    }
    if (shrinks_) {
      add(Pass::kShrinkDown, frame.width(), job_.small_height, nullptr, workspace_ + rows_in_);
      add(Pass::kShrinkAcross, width_, height_, workspace_ + rows_in_, planes);
    } else {
      add(Pass::kToPlanes, width_, height_, nullptr, planes);
    }
    return jobs_;
  }

  Jobs inspect(const Pixels& frame, Questions questions, void* inspection) {
    job_.frame = like_.is_picture() ? rgb_at(rgb_in_) : frame.planes[0];
    if (questions.thumbnail) {
      add(Pass::kThumbnail, kThumbnailWidth, kThumbnailHeight, nullptr, inspection);
    }
    if (questions.glance) {
      const GlanceGrid grid = glance_grid(job_.frame);
      add(Pass::kGlance, grid.columns, grid.rows, nullptr, inspection);
    }
    for (const Frame& plane : frame) {
      job_.frame = plane;
      if (questions.values) add(Pass::kSurvey, plane.width, plane.height, nullptr, inspection);
    }
    return jobs_;
  }

  Jobs outward(const Pixels& frame, int slot, const void* planes, const void* restored,
               float strength) {
    // A plain copy, so that not even a float is clamped.
    if (strength == 0 && kept_count_) return copy_jobs(kept(slot), frame);
    aim(frame, slot);
    if (like_.is_picture()) {
      add_rgb(slot, before_);
      job_.frame = rgb_at(after_);
    }
    job_.less = planes, job_.strength = strength;
    char *changes = workspace_ + changes_, *rows = workspace_ + rows_out_;
    if (shrinks_) {
      add(Pass::kTakeChange, job_.small_width, job_.small_height, restored, changes);
      add(Pass::kEnlargeAcross, frame.width(), job_.small_height, changes, rows);
      add(Pass::kEnlargeAndAdd, frame.width(), frame.height(), rows, nullptr);
    } else {
      add(Pass::kToFrame, frame.width(), frame.height(), strength ? restored : planes, nullptr);
    }
    if (like_.is_picture()) {
      const Frame& chroma = frame.planes[frame.count - 1];
      job_.less = workspace_ + before_;
      add(Pass::kAddChange, chroma.width, chroma.height, workspace_ + after_, nullptr);
      add_copy(jobs_, kept(slot), frame);
    }
    return jobs_;
  }

 private:
  static_assert(kSlots % (kDelay + 1) == 0, "frames in a row must be kept in different places");

  static int64_t aligned(int64_t bytes) { return (bytes + 255) / 256 * 256; }

  // Returns the new part's offset.
  int64_t reserve(int64_t bytes) { return std::exchange(end_, end_ + aligned(bytes)); }

  Pixels kept(int slot) const {
    return dense_pixels(like_,
                        workspace_ + kept_ + slot % kept_count_ * aligned(like_.dense_bytes()));
  }

  Frame rgb_at(int64_t offset) const { return dense_frame(rgb_, workspace_ + offset); }

  void aim(const Pixels& frame, int slot) {
    job_.frame = frame.planes[0];
    if (kept_count_) job_.kept = kept(slot).planes[0];
    if (keeps_grey_) job_.has_colour = reinterpret_cast<int*>(workspace_ + has_colour_) + slot;
  }

  // Converts the kept picture, and lets its RGB stand for it in the later jobs.
  void add_rgb(int slot, int64_t offset) {
    job_.picture = picture_of(kept(slot));
    job_.frame = job_.kept = rgb_at(offset);
    add(Pass::kToRgb, like_.width(), like_.height(), nullptr, workspace_ + offset);
  }

  void add(Pass pass, int columns, int rows, const void* from, void* to) {
    job_.pass = pass, job_.columns = columns, job_.rows = rows, job_.from = from, job_.to = to;
    jobs_.jobs[jobs_.count++] = job_;
  }

  const Pixels& like_;
  const bool keeps_grey_;
  char* const workspace_;
  Frame rgb_;                 // the frames as the passes see them
  const int width_, height_;  // of the planes
  FrameJob job_{};
  Jobs jobs_{};
  bool shrinks_;
  int kept_count_ = 0;
  int64_t has_colour_, kept_, rgb_in_, rows_in_, before_, rows_out_, after_, changes_, end_ = 0;
};

}  // namespace

void check_scale(double scale) { check_range("scale", scale, 0.125, 1); }
void check_strength(double strength) { check_range("strength", strength, 0, 2); }

int small_side(int side, double scale) { return std::max<int>(std::lround(side * scale), 1); }

std::string Conversion::size_text() const {
  const std::string full = mtu::size_text(like.width(), like.height());
  const std::string small = mtu::size_text(small_width(), small_height());
  return small == full ? full : full + ", scaled to " + small;
}

int64_t Conversion::workspace_bytes() const { return JobBuilder(*this, nullptr).bytes(); }

Jobs Conversion::inward(const Pixels& frame, int slot, void* planes, void* workspace) const {
  return JobBuilder(*this, workspace).inward(frame, slot, planes);
}

Jobs Conversion::inspect(const Pixels& frame, Questions questions, void* inspection,
                         void* workspace) const {
  return JobBuilder(*this, workspace).inspect(frame, questions, inspection);
}

Jobs Conversion::outward(const Pixels& frame, int slot, const void* planes, const void* restored,
                         double strength, void* workspace) const {
  return JobBuilder(*this, workspace)
      .outward(frame, slot, planes, restored, static_cast<float>(strength));
}

Jobs copy_jobs(const Pixels& from, const Pixels& to) {
  Jobs jobs{};
  add_copy(jobs, from, to);
  return jobs;
}

}  // namespace mtu
