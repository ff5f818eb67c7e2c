// An ONNX file, and every decision about running it. Python and C++ only make ONNX Runtime's calls.
//
// Note [Where the state lives]
// In buffers of our own, since in ONNX Runtime's pool each state would pin a large block. The small
// states alternate between two. The large detail state is overwritten in place, which is safe
// because the last stack, which writes it, depends on every node that reads it.
#pragma once

#include <array>
#include <string>
#include <string_view>
#include <vector>

#include "conversion.h"
#include "memory_budget.h"

namespace mtu {

// Mirrored by State in mtu_runtime/_onnx/model.py.
struct State {
  const char *input, *output;  // the output feeds the input at the next step
  std::array<int64_t, 4> shape;
  int half, in_place;
};

class OnnxModel {
 public:
  // Refuses a file that is damaged, foreign or newer than this release. `native` says whether our
  // operators will run it.
  OnnxModel(const std::string& path, bool native);

  bool native() const { return native_; }

  // The file, as ONNX Runtime is to load it.
  const std::string& bytes() const { return bytes_; }
  // A stream's states. Refuses frames that a fixed-size file does not take.
  std::vector<State> states(const Conversion& conversion) const;
  Needs needs(const Conversion& conversion) const;
  [[noreturn]] void refuse_load(const std::string& reason) const;

 private:
  struct Input {
    std::string name;
    bool half;
    std::array<int64_t, 4> shape;  // a free side is minus the pixels that each of its own covers
  };

  void read_graph(std::string_view graph);
  void read_input(std::string_view value_info);

  std::string path_, bytes_;
  bool native_, fp16_ = false;
  int64_t channels_ = 0, fixed_height_ = 0, fixed_width_ = 0;
  std::vector<Input> state_inputs_;
};

[[noreturn]] void refuse_run(const std::string& reason);

// Mirrored by Setup in mtu_runtime/_onnx/model.py.
struct OnnxSetup {
  struct Entry {
    const char *key, *value;
  };
  int threads, log_level, memory_pattern, memory_pool;
  const Entry* entries;  // up to a null key
};

// Zero threads chooses.
OnnxSetup onnx_setup(int threads);

}  // namespace mtu
