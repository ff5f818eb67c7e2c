#include "onnx_model.h"

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <map>

#include "clip_window.h"
#include "cpu/tensor.h"
#include "errors.h"
#include "fusion.h"
#include "machine.h"
#include "model_format.h"
#include "onnxruntime/api.h"
#include "protobuf.h"

namespace mtu {
namespace {

using protobuf::Field;
using protobuf::find;
using protobuf::for_fields;

// Field numbers, from onnx.proto.
constexpr int kModelGraph = 7, kModelMetadata = 14, kEntryKey = 1, kEntryValue = 2;
constexpr int kGraphInput = 11, kGraphValueInfo = 13, kValueName = 1, kValueType = 2;
constexpr int kTypeTensor = 1, kTensorElement = 1, kTensorShape = 2, kSideValue = 1, kSideName = 2;

constexpr int64_t kMostChannels = 1 << 16;
// A step's working memory for each pixel and channel, with a margin over what was measured. The
// maps that have a fixed width count as a few more channels. Ours needs half as much in FP16.
constexpr int kNativeWorkingBytes = 14, kStockWorkingBytes = 42, kFixedChannels = 4;
constexpr int64_t kThreadScratchBytes = 8'000'000;

void require(bool holds) {
  if (!holds) throw protobuf::Malformed();
}

}  // namespace

OnnxModel::OnnxModel(const std::string& path, bool native) : path_(path), native_(native) {
  const std::vector<char> content = read_model(path);
  const std::string_view model(content.data(), content.size());
  try {
    std::map<std::string_view, std::string> metadata;
    for_fields(model, [&](const Field& field) {
      if (field.number != kModelMetadata) return;
      metadata[find(field.bytes, kEntryKey).bytes] = find(field.bytes, kEntryValue).bytes;
    });
    check_format_version(path, metadata[kVersionKey]);
    channels_ = std::strtoll(metadata["mtu.channels"].c_str(), nullptr, 10);
    fp16_ = metadata["mtu.precision"] == "fp16";
    require(channels_ > 0 && channels_ < kMostChannels);
    for_fields(model, [&](const Field& field) {
      if (field.number == kModelGraph) return read_graph(field.bytes);
      bytes_ += field.whole;
    });
  } catch (const protobuf::Malformed&) {
    throw Error(MTU_BAD_MODEL,
                "'" + path + "' is not an ONNX model, or is damaged. Give a file from mtu-export.");
  }
}

// Shape inference notes the types between the layers, which our operators do not keep: see
// Note [Two layouts]. ONNX Runtime works them out afresh without the notes.
void OnnxModel::read_graph(std::string_view graph) {
  std::string kept;
  for_fields(graph, [&](const Field& field) {
    if (field.number == kGraphInput) read_input(field.bytes);
    if (field.number != kGraphValueInfo) kept += field.whole;
  });
  protobuf::append_message(bytes_, kModelGraph, native_ ? fused_graph(kept) : kept);
}

void OnnxModel::read_input(std::string_view value_info) {
  const std::string_view tensor = find(find(value_info, kValueType).bytes, kTypeTensor).bytes;
  Input input{std::string(find(value_info, kValueName).bytes),
              find(tensor, kTensorElement).integer == ort::kHalf,
              {}};
  const bool is_state = input.name.rfind(kPrevious, 0) == 0;
  if (!is_state && input.name != kFrameInputs[0]) return;
  size_t rank = 0;
  for_fields(find(tensor, kTensorShape).bytes, [&](const Field& side) {
    const uint64_t fixed = find(side.bytes, kSideValue).integer;
    require(rank < input.shape.size() && fixed < kMostChannels);
    const bool quarter = find(side.bytes, kSideName).bytes.rfind("quarter_", 0) == 0;
    input.shape[rank++] = fixed ? static_cast<int64_t>(fixed) : quarter ? -4 : -1;
  });
  require(rank == input.shape.size() && input.shape[0] == 1 && input.shape[1] > 0);
  if (is_state) return state_inputs_.push_back(input);
  fixed_height_ = input.shape[2], fixed_width_ = input.shape[3];
}

std::vector<State> OnnxModel::states(const Conversion& conversion) const {
  const int64_t height = conversion.model_height(), width = conversion.model_width();
  const auto side = [](int64_t declared, int64_t full) {
    return declared > 0 ? declared : declared ? full / -declared : full;
  };
  if (side(fixed_height_, height) != height || side(fixed_width_, width) != width) {
    throw Error(MTU_BAD_FRAME,
                "The frame is " + conversion.size_text() + ", and '" + path_ + "' is fixed at " +
                    size_text(side(fixed_width_, width), side(fixed_height_, height)) +
                    ". Give frames of that size, or the file as mtu-export wrote it.");
  }
  std::vector<State> states;
  for (const auto& [name, half, shape] : state_inputs_) {
    states.push_back({name.c_str(),
                      name.c_str() + std::strlen(kPrevious),
                      {1, shape[1], side(shape[2], height), side(shape[3], width)},
                      half,
                      name == "previous_detail"});
  }
  return states;
}

Needs OnnxModel::needs(const Conversion& conversion) const {
  const int64_t pixels = int64_t{conversion.model_height()} * conversion.model_width();
  int64_t own = pixels * 3 * sizeof(float) * kSlots + conversion.workspace_bytes();
  for (const State& state : states(conversion)) {
    const int64_t values = state.shape[1] * state.shape[2] * state.shape[3];
    own += values * (state.half ? 2 : 4) * (state.in_place ? 1 : 2);
  }
  const int each = native_ ? kNativeWorkingBytes / (fp16_ ? 2 : 1) : kStockWorkingBytes;
  const int64_t channels = std::max<int64_t>(channels_, cpu::kLeastChannels) + kFixedChannels;
  const int64_t working = pixels * channels * each;
  const int64_t result = dense_frame(conversion.like, nullptr).row_stride * conversion.like.height;
  return {own, working, std::min(working, kThreadScratchBytes) + kDelay * result};
}

void OnnxModel::refuse_load(const std::string& reason) const {
  throw Error(MTU_BAD_MODEL, "ONNX Runtime cannot load '" + path_ +
                                 "'. Make it again with mtu-export. It says: " + reason);
}

void refuse_run(const std::string& reason) {
  if (mentions(reason, "alloc")) throw std::bad_alloc();
  throw Error(
      MTU_BAD_MODEL,
      "ONNX Runtime cannot run the model. Make it again with mtu-export. It says: " + reason);
}

OnnxSetup onnx_setup(int threads) {
  static constexpr OnnxSetup::Entry kEntries[] = {
      {"session.force_spinning_stop", "1"},  // between steps, the encoder needs the cores
      {nullptr, nullptr}};
  OnnxSetup setup{};
  // Left to choose, ONNX Runtime pins a thread to each of the machine's physical cores.
  const Cores cores = usable_cores();
  setup.threads = threads || cores.all ? threads : cores.count;
  setup.log_level = ORT_LOGGING_LEVEL_FATAL;  // failures reach the caller as errors
  setup.memory_pattern = false;               // it would hold a second copy of the working memory
  setup.memory_pool = !cpu::kSanitized;
  setup.entries = kEntries;
  return setup;
}

}  // namespace mtu
