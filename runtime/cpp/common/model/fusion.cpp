// Each rule makes a node compute one of its inputs for itself, which is right whatever else the
// graph holds. The nodes that nothing needs any more are then dropped. Last, each UpAdd that is the
// last to read its skip is told to write over it.

#include "fusion.h"

#include <algorithm>
#include <iterator>
#include <map>
#include <set>
#include <vector>

#include "onnx_fields.h"
#include "protobuf.h"

namespace mtu {
namespace {

using namespace onnx;
using protobuf::append_message;
using protobuf::Field;
using protobuf::for_fields;
using Name = std::string_view;
using Names = std::vector<Name>;

constexpr Name kDomain = "mtu", kMatch = "CorrelationArgmaxWarp";

struct Node {
  Name type, domain, name;
  Names inputs, outputs;
  std::string_view stored;  // empty once it has been changed

  explicit Node(const Field& node) : stored(node.whole) {
    for_fields(node.bytes, [&](const Field& field) {
      if (field.number == kNodeInput) inputs.push_back(field.bytes);
      if (field.number == kNodeOutput) outputs.push_back(field.bytes);
      if (field.number == kNodeName) name = field.bytes;
      if (field.number == kNodeType) type = field.bytes;
      if (field.number == kNodeDomain) domain = field.bytes;
    });
  }

  bool is(Name function, size_t input_count, size_t output_count = 1) const {
    return domain == kDomain && type == function && inputs.size() == input_count &&
           outputs.size() == output_count;
  }

  Names inputs_from(int first) const { return {inputs.begin() + first, inputs.end()}; }

  void become(Name function, const std::vector<Names>& parts) {
    type = function, stored = {};
    inputs = {};
    for (const Names& part : parts) std::copy(part.begin(), part.end(), std::back_inserter(inputs));
  }

  void append_to(std::string& graph) const {
    if (!stored.empty()) return void(graph += stored);
    std::string node;
    for (const Name input : inputs) append_message(node, kNodeInput, input);
    for (const Name output : outputs) append_message(node, kNodeOutput, output);
    append_message(node, kNodeName, name);
    append_message(node, kNodeType, type);
    append_message(node, kNodeDomain, domain);
    append_message(graph, kGraphNode, node);
  }
};

class Fuser {
 public:
  // The caller gives the nodes in the graph's order.
  void fuse(Node& node) {
    if (node.is("Merge", 4)) fuse_merge(node);
    if (node.is("Motion", 4)) {
      if (const Node* structure = maker(node.inputs[0], "Structure", 3)) {
        node.become("MotionFromFrame", {structure->inputs, node.inputs_from(1)});
      }
    }
    if (node.is("Restore", 4) || node.is("RestoreAndKeep", 4, 2)) {
      if (const Node* up = maker(node.inputs[0], "UpAdd", 4)) {
        node.become(node.outputs.size() == 1 ? "UpRestore" : "UpRestoreAndKeep",
                    {up->inputs, node.inputs_from(1)});
      }
    }
    if (node.is(kMatch, 5, 2)) {
      const Names& in = node.inputs;
      warps_[node.outputs[0]] = {in[2], in[3], node.outputs[1], in[4]};
    }
    if (node.is("SharedWarp", 4) && warps_.count(node.inputs[1])) {
      Warp warp = warps_[node.inputs[1]];
      warp.detail = node.inputs[0];
      if (warp.displacement == node.inputs[2] && warp.first == node.inputs[3]) {
        warps_[node.outputs[0]] = warp;
      }
    }
    if (node.outputs.size() == 1) makers_[node.outputs[0]] = &node;
  }

 private:
  struct Warp {
    Name detail, previous_detail, displacement, first;
  };

  const Node* maker(Name value, Name function, size_t input_count) const {
    const auto found = makers_.find(value);
    return found != makers_.end() && found->second->is(function, input_count) ? found->second
                                                                              : nullptr;
  }

  void fuse_merge(Node& node) const {
    const Name own = node.inputs[0], temporal = node.inputs[1];
    const Node *structure = maker(own, "Structure", 3), *context = maker(temporal, "Context", 9);
    if (structure && context) {
      node.become("MergeFrames", {context->inputs, structure->inputs, node.inputs_from(2)});
    } else if (warps_.count(temporal)) {
      const Warp& warp = warps_.at(temporal);
      node.become("MergeWarped",
                  {{own, warp.detail, warp.previous_detail, warp.displacement, warp.first},
                   node.inputs_from(2)});
    }
  }

  std::map<Name, const Node*> makers_;
  std::map<Name, Warp> warps_;
};

// Whether every other reader of an UpAdd's skip must finish before the UpAdd can start. `read` has
// an entry for each reader of each value.
bool reads_skip_last(const Node& up, const std::vector<Node*>& nodes,
                     const std::multiset<Name>& read) {
  std::map<Name, const Node*> makers;
  for (const Node* node : nodes) {
    for (const Name output : node->outputs) makers[output] = node;
  }
  const Name skip = up.inputs[1];
  std::set<const Node*> earlier;
  size_t readers = 1;
  for (Names needed = {up.inputs[0]}; !needed.empty();) {
    const auto maker = makers.find(needed.back());
    needed.pop_back();
    if (maker == makers.end() || !earlier.insert(maker->second).second) continue;
    for (const Name input : maker->second->inputs)
      needed.push_back(input), readers += input == skip;
  }
  return makers.count(skip) && readers == read.count(skip);
}

}  // namespace

Calls calls_in(std::string_view graph) {
  std::vector<Node> nodes;
  std::set<Name> inner;  // the maps that our operators would hand on in their own layout
  for_fields(graph, [&](const Field& field) {
    if (field.number != kGraphNode) return;
    const Node& node = nodes.emplace_back(field);
    if (node.domain == kDomain) inner.insert(node.outputs.begin(), node.outputs.end());
  });
  if (inner.empty()) return Calls::kNoneOfOurs;
  for_fields(graph, [&](const Field& field) {
    if (field.number == kGraphOutput) inner.erase(protobuf::find(field.bytes, kValueName).bytes);
  });
  for (const Node& node : nodes) {
    for (const Name input : node.inputs) {
      if (node.domain != kDomain && inner.count(input)) return Calls::kMixed;
    }
  }
  return Calls::kOurs;
}

std::string fused_graph(std::string_view graph) {
  std::string result;
  std::vector<Node> nodes;
  std::multiset<Name> read;
  for_fields(graph, [&](const Field& field) {
    if (field.number == kGraphNode) return void(nodes.emplace_back(field));
    if (field.number == kGraphOutput) read.insert(protobuf::find(field.bytes, kValueName).bytes);
    result += field.whole;
  });
  Fuser fuser;
  for (Node& node : nodes) fuser.fuse(node);
  // Every reader counts, wherever it stands, since ONNX Runtime also takes nodes out of order.
  for (const Node& node : nodes) read.insert(node.inputs.begin(), node.inputs.end());
  const auto is_read = [&](Name value) { return read.count(value) > 0; };
  std::vector<Node*> kept;
  for (auto node = nodes.rbegin(); node != nodes.rend(); ++node) {
    if (node->domain == kDomain &&
        std::none_of(node->outputs.begin(), node->outputs.end(), is_read)) {
      for (const Name input : node->inputs) read.erase(read.find(input));
      continue;
    }
    if (node->is(kMatch, 5, 2) && !is_read(node->outputs[0])) {
      node->become("Correlate", {{node->inputs[0], node->inputs[1], node->inputs[4]}});
      node->outputs = {node->outputs[1]};
    }
    kept.push_back(&*node);
  }
  for (Node* node : kept) {
    if (node->is("UpAdd", 4) && reads_skip_last(*node, kept, read)) {
      node->become("UpAddInPlace", {node->inputs});
    }
  }
  for (auto node = kept.rbegin(); node != kept.rend(); ++node) (*node)->append_to(result);
  return result;
}

}  // namespace mtu
