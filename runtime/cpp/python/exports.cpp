// What mtu_runtime calls through ctypes, so that Python and C++ share it. Not a public interface.

#include "common/host_frames.h"
#include "common/scene_cuts.h"
#include "cpu/simd.h"
#include "cuda/launches.h"

using namespace mtu;

#pragma GCC visibility push(default)
extern "C" {

int mtu_has_plausible_values(const Frame* frame) { return has_plausible_values(*frame); }
void mtu_frame_to_planes(const Frame* frame, float* planes) { frame_to_planes(*frame, planes); }
void mtu_planes_to_frame(const float* planes, const Frame* frame) {
  planes_to_frame(planes, *frame);
}
void mtu_make_thumbnail(const Frame* frame, Thumbnail* out) { make_thumbnail(*frame, *out); }

int mtu_thumbnail_bytes() { return sizeof(Thumbnail); }
int mtu_scene_cuts_bytes() { return sizeof(SceneCuts); }
int mtu_is_cut(SceneCuts* cuts, const Thumbnail* frame) { return cuts->is_cut(*frame); }
int mtu_has_avx2() { return cpu::has_avx2(); }

size_t mtu_workspace_bytes(const cuda::Operands* operands) { return workspace_bytes(*operands); }
int mtu_plan_launches(const cuda::Operands* operands, cuda::Launch* launches) {
  return plan_launches(*operands, launches);
}
void mtu_frame_launch(const Frame* frame, cuda::Launch* launch) {
  *launch = cuda::frame_launch("", *frame);
}
}
#pragma GCC visibility pop
