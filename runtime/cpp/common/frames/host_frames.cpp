#include "host_frames.h"

#include "common/system/errors.h"
#include "cpu/simd.h"

namespace mtu {
namespace {

constexpr int kBandRows = 16;  // enough to share a column's weights, and few enough for the cache

__attribute__((flatten)) void run_job(const FrameJob& job) {
  for (int top = 0; top < job.rows; top += kBandRows) {
    run_tile(job, {0, top, job.columns, lesser(top + kBandRows, job.rows)});
  }
}

MTU_AVX2 __attribute__((flatten)) void run_job_avx2(const FrameJob& job) { run_job(job); }

}  // namespace

void refuse_values() {
  throw Error(MTU_BAD_FRAME,
              "The frame holds NaN, or values far outside [0, 1]. Mend or rescale it.");
}

bool has_plausible_values(const Frame& frame) {
  if (frame.sample_bytes != sizeof(float)) return true;
  bool plausible = true;
  for (int y = 0; y < frame.height; ++y) {
    for (int x = 0; x < frame.width; ++x) {
      for (int c = 0; c < 3; ++c) plausible &= is_plausible(sample_at<float>(frame, y, x, c));
    }
  }
  return plausible;
}

void run_on_host(const Jobs& jobs) {
  for (const FrameJob& job : jobs) (cpu::has_avx2() ? run_job_avx2 : run_job)(job);
}

void make_thumbnail(const Frame& frame, Thumbnail& thumbnail) {
  with_sample_type(frame, [&](auto zero) {
    for (int y = 0; y < kThumbnailHeight; ++y) {
      for (int x = 0; x < kThumbnailWidth; ++x)
        shrink_pixel<decltype(zero)>(frame, y, x, thumbnail);
    }
  });
}

}  // namespace mtu
