#include "sample_range.h"

#include "common/system/errors.h"

namespace mtu {
namespace {

constexpr int kPlainlyDark = 8;  // frames; a fade from black passes through fewer

}  // namespace

void check_values(const Pixels& frame, const Survey& survey) {
  if (!survey.implausible) return;
  const Frame& plane = frame.planes[0];
  if (plane.sample_bytes == sizeof(float)) {
    throw Error(MTU_BAD_FRAME,
                "The frame holds NaN, or values far outside [0, 1]. Mend or rescale it.");
  }
  throw Error(MTU_BAD_FRAME, "The frame holds values above " + std::to_string(top_of(plane)) +
                                 ", though bits is " + std::to_string(16 - plane.unused_bits) +
                                 ". Give its true depth, or 16 if it fills the high bits.");
}

const char* DepthWatch::add(const Survey& survey) {
  decided_ |= survey.bright;
  dark_frames_ += survey.lit;
  return dark_frames_ >= kPlainlyDark ? end_clip() : nullptr;
}

const char* DepthWatch::end_clip() {
  if (decided_ || !dark_frames_) return nullptr;
  decided_ = true;
  return "These 16-bit frames hold no value above 4095, so they are taken for a nearly black "
         "picture. If they have 10 or 12 bits, give the session bits=10 or bits=12. If they "
         "have 16, bits=16 ends this warning.";
}

}  // namespace mtu
