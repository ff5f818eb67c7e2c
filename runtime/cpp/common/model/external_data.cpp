#include "external_data.h"

#include <algorithm>
#include <charconv>
#include <fstream>

#include "common/system/errors.h"
#include "common/system/platform.h"
#include "model_format.h"
#include "onnx_fields.h"
#include "protobuf.h"

namespace mtu {
namespace {

using namespace onnx;
using protobuf::Field;

enum Message { kModel, kFunction, kGraph, kNode, kAttribute, kSparse, kTensor };

// Every field through which a model can hold a tensor.
constexpr struct {
  Message outer;
  uint64_t field;
  Message inner;
} kNestings[] = {
    {kModel, kModelGraph, kGraph},
    {kModel, kModelFunction, kFunction},
    {kFunction, kFunctionNode, kNode},
    {kFunction, kFunctionAttribute, kAttribute},
    {kGraph, kGraphNode, kNode},
    {kGraph, kGraphInitializer, kTensor},
    {kGraph, kGraphSparseInitializer, kSparse},
    {kNode, kNodeAttribute, kAttribute},
    {kAttribute, kAttributeTensor, kTensor},
    {kAttribute, kAttributeTensors, kTensor},
    {kAttribute, kAttributeGraph, kGraph},
    {kAttribute, kAttributeGraphs, kGraph},
    {kAttribute, kAttributeSparseTensor, kSparse},
    {kAttribute, kAttributeSparseTensors, kSparse},
    {kSparse, kSparseValues, kTensor},
    {kSparse, kSparseIndices, kTensor},
};
constexpr int kDeepest = 100;  // protobuf's own limit on nested messages

uint64_t number_in(const std::string& text) {
  uint64_t number = 0;
  const auto [end, problem] = std::from_chars(text.data(), text.data() + text.size(), number);
  protobuf::require(problem == std::errc() && end == text.data() + text.size());
  return number;
}

class Reader {
 public:
  explicit Reader(const ModelSource& source) : path_(source.name), in_memory_(source.memory) {}

  std::string completed(std::string_view message, Message kind, int depth) {
    protobuf::require(depth < kDeepest);
    if (kind == kTensor) return completed_tensor(message);
    std::string result;
    protobuf::for_fields(message, [&](const Field& field) {
      for (const auto& nesting : kNestings) {
        if (nesting.outer != kind || nesting.field != field.number) continue;
        return protobuf::append_message(result, field.number,
                                        completed(field.bytes, nesting.inner, depth + 1));
      }
      result += field.whole;
    });
    return result;
  }

 private:
  std::string completed_tensor(std::string_view tensor) {
    if (!protobuf::find(tensor, kTensorDataLocation).integer) return std::string(tensor);
    std::string result;
    protobuf::for_fields(tensor, [&](const Field& field) {
      if (field.number != kTensorExternalData && field.number != kTensorDataLocation) {
        result += field.whole;
      }
    });
    const std::string data = read(protobuf::string_map(tensor, kTensorExternalData));
    protobuf::append_message(result, kTensorRawData, data);
    return result;
  }

  std::string read(protobuf::StringMap place) {
    const std::string location = place["location"];
    const auto refuse = [&](const std::string& why) {
      throw Error(MTU_BAD_MODEL, "'" + path_ + "' keeps weights in '" + location + "', which " +
                                     why + ". Put that file beside it, or export it again.");
    };
    if (in_memory_) {
      throw Error(MTU_BAD_MODEL, "'" + path_ + "' keeps weights in another file, '" + location +
                                     "'. Open the model by its path, or export it again.");
    }
    const std::filesystem::path name = platform::path_of(location);
    if (name.has_root_path() || std::count(name.begin(), name.end(), "..")) {
      refuse("is outside its folder");
    }
    const std::filesystem::path file = platform::path_of(path_).parent_path() / name;
    std::error_code problem;
    const uint64_t size = std::filesystem::file_size(file, problem);
    if (problem) refuse("is not in its folder");
    const uint64_t offset = place.count("offset") ? number_in(place["offset"]) : 0;
    const uint64_t rest = size - std::min(offset, size);
    const uint64_t length = place.count("length") ? number_in(place["length"]) : rest;
    if (offset > size || length > rest) refuse("is too short");
    if ((total_ += length) >= kLargestModel) refuse("makes it over 2 GB");
    std::string data(length, '\0');
    if (!std::ifstream(file, std::ios::binary).seekg(offset).read(data.data(), length)) {
      refuse("cannot be read");
    }
    return data;
  }

  const std::string& path_;
  const bool in_memory_;
  uint64_t total_ = 0;
};

}  // namespace

std::string with_external_data(std::string_view model, const ModelSource& source) {
  return Reader(source).completed(model, kModel, 0);
}

}  // namespace mtu
