// Finds scene cuts from thumbnails, with no look ahead.
#pragma once

#include "shared/frame.h"

namespace mtu {

// Plain data that starts as zeros, so that Python can own it too.
class SceneCuts {
 public:
  // Whether this frame starts a new shot. A clip's first frame does not.
  bool is_cut(const Thumbnail& frame);

 private:
  bool continues(const Thumbnail& earlier, const Thumbnail& frame);

  Thumbnail recent_[2];  // of this shot, newest first
  int remembered_, blinded_frames_;
  float usual_likeness_;  // zero until the shot has two frames
};

}  // namespace mtu
