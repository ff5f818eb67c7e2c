// What mtu_runtime calls through ctypes, so that Python and C++ share it. It is not a public
// interface. mtu_runtime/_native/declarations.py declares each function and structure for Python.

#include "common/frames/clip_window.h"
#include "common/frames/host_frames.h"
#include "common/frames/sample_range.h"
#include "common/model/model_format.h"
#include "common/model/onnx_model.h"
#include "common/pictures/colour.h"
#include "common/system/errors.h"
#include "common/system/machine.h"
#include "cpu/kernels.h"
#include "cuda/launches.h"

using namespace mtu;
using SharedBudget = std::shared_ptr<MemoryBudget>;

#pragma GCC visibility push(default)
extern "C" {

const char* mtu_native_error() { return last_error(); }
const char* mtu_instruction_set() { return cpu::kernels().name; }

int mtu_multiplies_words(int half, int channels) {
  return cpu::rounding_for(half, channels) == cpu::Rounding::kWords;
}

// Frames.
mtu_status mtu_check_scale(double scale) {
  return guarded([&] { check_scale(scale); });
}
mtu_status mtu_check_strength(double strength) {
  return guarded([&] { check_strength(strength); });
}
int mtu_small_side(int side, double scale) { return small_side(side, scale); }
int64_t mtu_conversion_bytes(const Conversion* conversion) { return conversion->workspace_bytes(); }
void mtu_inward_jobs(const Conversion* conversion, const Pixels* frame, int slot, void* planes,
                     void* workspace, Jobs* jobs) {
  *jobs = conversion->inward(*frame, slot, planes, workspace);
}
size_t mtu_inspection_bytes(const Questions* questions) { return questions->bytes(); }
void mtu_inspection_jobs(const Conversion* conversion, const Pixels* frame,
                         const Questions* questions, void* inspection, void* workspace,
                         Jobs* jobs) {
  *jobs = conversion->inspect(*frame, *questions, inspection, workspace);
}
void mtu_outward_jobs(const Conversion* conversion, const Pixels* frame, int slot,
                      const void* planes, const void* restored, double strength, void* workspace,
                      Jobs* jobs) {
  *jobs = conversion->outward(*frame, slot, planes, restored, strength, workspace);
}
void mtu_copy_jobs(const Pixels* from, const Pixels* to, Jobs* jobs) {
  *jobs = copy_jobs(*from, *to);
}
mtu_status mtu_run_on_host(const Jobs* jobs) {
  return guarded([&] { run_on_host(*jobs); });
}
// With no `after`, it fills `before` from the picture. With one, it adds their difference to it.
mtu_status mtu_convert_colour(const Pixels* picture, int first_row, int end_row, uint16_t* before,
                              const uint16_t* after) {
  return guarded([&] {
    after ? add_change(picture_of(*picture), {first_row, end_row}, before, after)
          : to_rgb(picture_of(*picture), {first_row, end_row}, before);
  });
}

// The values of samples.
int mtu_can_be_implausible(const Pixels* frame) { return can_be_implausible(*frame); }
mtu_status mtu_check_values(const Pixels* frame, const Survey* survey) {
  return guarded([&] { check_values(*frame, *survey); });
}
int mtu_depth_watch_bytes() { return sizeof(DepthWatch); }
int mtu_is_watching_depth(const DepthWatch* watch) { return watch->is_watching(); }
const char* mtu_watch_depth(DepthWatch* watch, const Survey* survey) { return watch->add(*survey); }
const char* mtu_end_watched_clip(DepthWatch* watch) { return watch->end_clip(); }

// Clips.
int mtu_scene_cuts_bytes() { return sizeof(SceneCuts); }
int mtu_is_cut(SceneCuts* cuts, const Inspection* frame) { return cuts->is_cut(frame->thumbnail); }
int mtu_window_bytes() { return sizeof(ClipWindow); }
int mtu_window_next_slot(const ClipWindow* window) { return window->next_slot(); }
int mtu_window_held(const ClipWindow* window) { return window->held(); }
int mtu_window_add(ClipWindow* window, const Inspection* frame, const Questions* asked) {
  return window->add(asked->thumbnail_in(*frame), asked->glance_in(*frame));
}
void mtu_window_take_step(ClipWindow* window, Step* step) { *step = window->take_step(); }

// Models.
mtu_status mtu_check_format_version(const char* path, const char* version) {
  return guarded([&] { check_format_version(path, version); });
}
mtu_status mtu_onnx_open(OnnxModel** model, const char* path, int native) {
  return guarded([&] { *model = new OnnxModel({path, {}}, native); });
}
void mtu_onnx_close(OnnxModel* model) { delete model; }
void mtu_onnx_summary(const OnnxModel* model, OnnxSummary* summary) { *summary = model->summary(); }
mtu_status mtu_onnx_states(const OnnxModel* model, const Conversion* conversion, State* states) {
  return guarded([&] {
    for (const State& state : model->states(*conversion)) *states++ = state;
  });
}
mtu_status mtu_onnx_needs(const OnnxModel* model, const Conversion* conversion, Needs* needs) {
  return guarded([&] { *needs = model->needs(*conversion); });
}
mtu_status mtu_onnx_refuse_load(const OnnxModel* model, const char* reason) {
  return guarded([&] { model->refuse_load(reason); });
}
mtu_status mtu_onnx_refuse_run(const char* reason) {
  return guarded([&] { refuse_run(reason); });
}
mtu_status mtu_onnx_setup(int threads, OnnxSetup* setup) {
  return guarded([&] { *setup = onnx_setup(threads); });
}

// Memory.
int mtu_usable_cores() { return usable_cores().count; }
int mtu_is_worth_freeing(const Needs* needs) { return is_worth_freeing(*needs); }
mtu_status mtu_budget_open(SharedBudget** budget, int most_steps) {
  return guarded([&] { *budget = new SharedBudget(std::make_shared<MemoryBudget>(most_steps)); });
}
void mtu_budget_close(SharedBudget* budget) { delete budget; }
mtu_status mtu_share_open(MemoryShare** share, const SharedBudget* budget, const Needs* needs,
                          int width, int height) {
  return guarded([&] { *share = new MemoryShare(*budget, *needs, width, height); });
}
void mtu_share_close(MemoryShare* share) { delete share; }
void mtu_share_settle(MemoryShare* share) { share->settle(); }
mtu_status mtu_share_begin_step(MemoryShare* share) {
  return guarded([&] { share->begin_step(); });
}
void mtu_share_end_step(MemoryShare* share) { share->end_step(); }

// The GPU's launches.
size_t mtu_workspace_bytes(const cuda::Operands* operands) { return workspace_bytes(*operands); }
int mtu_matching_launches(const cuda::Operands* operands, cuda::Launch* launches) {
  return matching_launches(*operands, launches);
}
void mtu_frame_launch(const FrameJob* job, cuda::Launch* launch) {
  *launch = cuda::frame_launch(*job);
}
}
#pragma GCC visibility pop
