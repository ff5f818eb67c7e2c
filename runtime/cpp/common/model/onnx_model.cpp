#include "onnx_model.h"

#include <algorithm>
#include <cstdlib>
#include <cstring>

#include "common/frames/clip_window.h"
#include "common/system/errors.h"
#include "common/system/machine.h"
#include "cpu/tensor.h"
#include "external_data.h"
#include "model_format.h"
#include "onnx_fields.h"
#include "onnxruntime/api.h"
#include "protobuf.h"

namespace mtu {
namespace {

using namespace onnx;
using protobuf::Field;
using protobuf::find;
using protobuf::for_fields;
using protobuf::require;

constexpr int64_t kMostChannels = 1 << 16;
// A step's working memory for each pixel and channel, with a margin over what was measured. The
// maps that have a fixed width count as a few more channels. Our operators need half in FP16.
constexpr int kNativeWorkingBytes = 14, kStockWorkingBytes = 42, kFixedChannels = 4;
constexpr int64_t kThreadScratchBytes = 8'000'000;

// What ONNX Runtime, the C++ runtimes, cuBLAS and cuDNN say when memory runs out.
constexpr const char* kOutOfMemoryPhrases[] = {
    "bad_alloc",     "bad allocation", "failed to allocate memory",
    "out of memory", "_alloc_failed",  "is smaller than requested bytes"};

std::string notice_for(const std::string& path, Weights weights, bool slow) {
  std::string notice;
  if (slow) {
    notice = "'" + path +
             "' is a portable or rewritten file, which our native operators cannot run. The "
             "ordinary file from mtu-export is faster here.";
  }
  if (weights == Weights::kRewritten || weights == Weights::kNoDigest) {
    notice += slow ? " Its weights" : "The weights in '" + path + "'";
    notice += " cannot be checked for damage, since ";
    notice += weights == Weights::kRewritten ? "another tool has rewritten them."
                                             : "the file holds no digest. Export it again.";
  }
  return notice;
}

}  // namespace

OnnxModel::OnnxModel(const ModelSource& source, bool native) : path_(source.name) {
  const std::string& path = source.name;
  const std::vector<char> content = read_model(source);
  const std::string_view stored(content.data(), content.size());
  try {
    protobuf::StringMap metadata = protobuf::string_map(stored, kModelMetadata);
    check_format_version(path, metadata[kVersionKey]);
    channels_ = std::strtoll(metadata["mtu.channels"].c_str(), nullptr, 10);
    fp16_ = metadata["mtu.precision"] == "fp16";
    require(channels_ > 0 && channels_ < kMostChannels);
    std::string graph;
    for_fields(with_external_data(stored, source), [&](const Field& field) {
      if (field.number == kModelGraph) {
        graph += read_graph(field.bytes);
      } else {
        bytes_ += field.whole;
      }
    });
    const auto is_features = [](const Input& input) {
      return input.name.rfind("previous_features", 0) == 0;
    };
    weights_ =
        check_weights(path, graph, metadata,
                      std::count_if(state_inputs_.begin(), state_inputs_.end(), is_features));
    calls_ = calls_in(graph);
    native_ = native && calls_ == Calls::kOurs;
    notice_ = notice_for(path, weights_, native && !native_);
    protobuf::append_message(bytes_, kModelGraph, native_ ? fused_graph(graph) : graph);
  } catch (const protobuf::Malformed&) {
    throw Error(MTU_BAD_MODEL,
                "'" + path + "' is not an ONNX model, or is damaged. Give a file from mtu-export.");
  }
}

OnnxSummary OnnxModel::summary() const {
  return {bytes_.data(),
          bytes_.size(),
          notice_.c_str(),
          static_cast<int>(state_inputs_.size()),
          calls_ != Calls::kNoneOfOurs,
          native_,
          weights_ == Weights::kVerified};
}

// Shape inference notes the types between the layers, which our operators do not keep: see
// Note [Two layouts]. So the notes are left out, and ONNX Runtime works the types out afresh.
std::string OnnxModel::read_graph(std::string_view graph) {
  std::string kept;
  for_fields(graph, [&](const Field& field) {
    if (field.number == kGraphInput) read_input(field.bytes);
    if (field.number != kGraphValueInfo) kept += field.whole;
  });
  return kept;
}

void OnnxModel::read_input(std::string_view value_info) {
  const std::string_view tensor = find(find(value_info, kValueType).bytes, kTypeTensor).bytes;
  Input input{std::string(find(value_info, kValueName).bytes),
              find(tensor, kTensorTypeElement).integer == ort::kHalf,
              {}};
  const bool is_state = input.name.rfind(kPrevious, 0) == 0;
  if (!is_state && input.name != kFrameInputs[0]) return;
  size_t rank = 0;
  for_fields(find(tensor, kTensorTypeShape).bytes, [&](const Field& side) {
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
                    ". Give frames of that size, or export it again without --size.");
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
  const int64_t result = conversion.like.dense_bytes();
  return {own, working, std::min(working, kThreadScratchBytes) + kDelay * result};
}

void OnnxModel::refuse_load(const std::string& reason) const {
  throw Error(MTU_BAD_MODEL, "ONNX Runtime cannot load '" + path_ +
                                 "'. Make it again with mtu-export. It says: " + reason);
}

void refuse_run(const std::string& reason) {
  for (const char* phrase : kOutOfMemoryPhrases) {
    if (mentions(reason, phrase)) throw std::bad_alloc();
  }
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
