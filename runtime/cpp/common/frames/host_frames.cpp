#include "host_frames.h"

#include "common/pictures/colour.h"
#include "cpu/simd.h"

namespace mtu {
namespace {

constexpr int kBandRows = 16;  // enough to share a column's weights, and few enough for the cache

__attribute__((flatten)) void run_job(const FrameJob& job) {
  for (int top = 0; top < job.rows; top += kBandRows) {
    convert_tile(job, {0, top, job.columns, lesser(top + kBandRows, job.rows)});
  }
}

MTU_AVX2 __attribute__((flatten)) void run_job_avx2(const FrameJob& job) { run_job(job); }

void run_on_picture(const FrameJob& job) {
  const Band all{0, job.picture.height};
  if (job.pass == Pass::kToRgb) return to_rgb(job.picture, all, static_cast<uint16_t*>(job.to));
  add_change(job.picture, all, static_cast<const uint16_t*>(job.less),
             static_cast<const uint16_t*>(job.from));
}

}  // namespace

void run_on_host(const Jobs& jobs) {
  for (const FrameJob& job : jobs) {
    if (is_on_picture(job.pass)) {
      run_on_picture(job);
    } else if (only_inspects(job.pass)) {
      inspect_tile(job, {0, 0, job.columns, job.rows});
    } else {
      (cpu::has_avx2() ? run_job_avx2 : run_job)(job);
    }
  }
}

void inspect_on_host(const Conversion& conversion, const Pixels& frame, Questions questions,
                     Inspection& inspection, void* workspace) {
  inspection.survey = {};
  run_on_host(conversion.inspect(frame, questions, &inspection, workspace));
}

}  // namespace mtu
