#include "stored_weights.h"

#include <algorithm>
#include <cmath>
#include <cstdlib>
#include <cstring>
#include <vector>

#include "common/system/errors.h"
#include "onnx_fields.h"
#include "onnxruntime/api.h"
#include "sha256.h"

namespace mtu {
namespace {

using namespace onnx;
using protobuf::Field;
using protobuf::StringMap;

constexpr char kStoredDigest[] = "mtu.stored_sha256", kWaiver[] = "none";

// The first release recorded only mtu.weights_sha256, which is of the checkpoint. For the weights
// that it shipped, with two stacks and with one, these are the digests of what their files hold.
constexpr struct {
  const char *checkpoint, *stored;
} kFirstRelease[] = {
    {"548dbb275df3ccadd3d799db3b2161ff564927ab3cab8e19d0104af257d0b95e",
     "548dbb275df3ccadd3d799db3b2161ff564927ab3cab8e19d0104af257d0b95e"},
    {"8d80129ee0df9d3c510e79768f30d8370f7f5df160b07cb7fe797052625a9dcf",
     "be6b5304a11495e120ef3269d20b259f23d01648bdd60767e585527c1783171f"},
};

struct Tensor {
  uint64_t type;
  std::vector<float> values;  // empty unless the type is FP32 or FP16
};

float widened(uint16_t half) {
  const int exponent = half >> 10 & 31, fraction = half & 1023;
  const float size = exponent == 31 ? (fraction ? NAN : INFINITY)
                     : exponent     ? std::ldexp(1024.f + fraction, exponent - 25)
                                    : std::ldexp(1.f * fraction, -24);
  return half >> 15 ? -size : size;
}

template <typename Value, typename Visit>
void for_values(std::string_view bytes, Visit visit) {
  protobuf::require(bytes.size() % sizeof(Value) == 0);
  for (size_t at = 0; at < bytes.size(); at += sizeof(Value)) {
    Value value;
    std::memcpy(&value, bytes.data() + at, sizeof value);
    visit(value);
  }
}

// The values are raw bytes or a list. In a list, each FP16 value is an integer of its bits.
Tensor read_tensor(std::string_view stored) {
  Tensor tensor{protobuf::find(stored, kTensorType).integer, {}};
  const auto add = [&](float value) { tensor.values.push_back(value); };
  const auto add_half = [&](uint64_t bits) { add(widened(static_cast<uint16_t>(bits))); };
  protobuf::for_fields(stored, [&](Field field) {
    const bool raw = field.number == kTensorRawData;
    if (tensor.type == ort::kFloat && (raw || field.number == kTensorFloats)) {
      for_values<float>(field.bytes, add);
    } else if (tensor.type == ort::kHalf && raw) {
      for_values<uint16_t>(field.bytes, add_half);
    } else if (tensor.type == ort::kHalf && field.number == kTensorIntegers) {
      if (field.bytes.empty()) add_half(field.integer);
      while (!field.bytes.empty()) add_half(protobuf::take_integer(field.bytes));
    }
  });
  return tensor;
}

bool ends_with(std::string_view text, std::string_view end) {
  return text.size() >= end.size() && text.substr(text.size() - end.size()) == end;
}

using Tensors = std::map<std::string_view, Tensor>;

Tensors finite_weights(const std::string& path, std::string_view graph) {
  Tensors weights;
  protobuf::for_fields(graph, [&](const Field& field) {
    if (field.number != kGraphInitializer) return;
    const std::string_view name = protobuf::find(field.bytes, kTensorName).bytes;
    Tensor tensor = read_tensor(field.bytes);
    const bool is_weight = ends_with(name, ".weight") || ends_with(name, ".bias");
    // A lone infinity may be a bound that another tool has added.
    const bool may_be_bound = !is_weight && tensor.values.size() == 1;
    for (const float value : tensor.values) {
      if (std::isfinite(value) || (may_be_bound && std::isinf(value))) continue;
      throw Error(MTU_BAD_MODEL, "The weights in '" + path + "' are damaged: " + std::string(name) +
                                     " holds values that are not finite. Copy or export it again.");
    }
    if (is_weight) weights[name] = std::move(tensor);
  });
  return weights;
}

std::string digest_of(const Tensors& weights) {
  Sha256 digest;
  for (const auto& [name, tensor] : weights) {
    digest.add(name);
    digest.add({reinterpret_cast<const char*>(tensor.values.data()),
                tensor.values.size() * sizeof(float)});
  }
  return digest.finish();
}

// Returns an empty string if the file does not tell.
std::string expected_digest(StringMap& metadata) {
  if (metadata.count(kStoredDigest)) return metadata[kStoredDigest];
  const std::string checkpoint = metadata["mtu.weights_sha256"];
  for (const auto& known : kFirstRelease) {
    if (checkpoint == known.checkpoint) return known.stored;
  }
  // The checkpoint's digest serves if the export neither rounded its weights nor left any out.
  const bool whole = metadata["mtu.stacks"] != "1" && metadata["mtu.match_every_stack"] == "false";
  return whole && metadata["mtu.precision"] == "fp32" ? checkpoint : "";
}

bool are_as_exported(const Tensors& weights, StringMap& metadata, int matches) {
  constexpr int kOuterLayers = 3, kStackLayers = 6, kBlockLayers = 2;
  const auto number = [&](const char* key) { return std::strtod(metadata[key].c_str(), nullptr); };
  const double layers = kOuterLayers + matches +
                        number("mtu.stacks") * (kStackLayers + kBlockLayers * number("mtu.blocks"));
  const uint64_t type = metadata["mtu.precision"] == "fp16" ? ort::kHalf : ort::kFloat;
  const auto first_bias = weights.find("base_conv.0.bias");
  return weights.size() == 2 * layers && first_bias != weights.end() &&
         first_bias->second.values.size() == number("mtu.channels") &&
         std::all_of(weights.begin(), weights.end(),
                     [&](const auto& named) { return named.second.type == type; });
}

}  // namespace

Weights check_weights(const std::string& path, std::string_view graph, StringMap metadata,
                      int matches) {
  const Tensors weights = finite_weights(path, graph);
  const std::string expected = expected_digest(metadata), found = digest_of(weights);
  if (expected == kWaiver) return Weights::kWaived;
  if (found == (expected.empty() ? metadata["mtu.weights_sha256"] : expected)) {
    return Weights::kVerified;
  }
  if (!are_as_exported(weights, metadata, matches)) return Weights::kRewritten;
  if (expected.empty()) return Weights::kNoDigest;
  throw Error(MTU_BAD_MODEL,
              "The weights in '" + path +
                  "' are damaged: they do not match the file's digest. Copy or export it again. If "
                  "you edited it on purpose, run mtu-export --restamp on it, or set its metadata " +
                  kStoredDigest + " to '" + kWaiver + "'.");
}

}  // namespace mtu
