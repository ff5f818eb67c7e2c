// An ONNX file, and every decision about running it. Python and C++ only make ONNX Runtime's calls.
//
// Note [Where the state lives]
// It lives in buffers of our own, since in ONNX Runtime's pool each state would pin a large block.
// The small states alternate between two. The large detail state is overwritten in place, which is
// safe because the last stack, which writes it, depends on every node that reads it.
#pragma once

#include <array>
#include <string>
#include <string_view>
#include <vector>

#include "common/frames/conversion.h"
#include "common/system/memory_budget.h"
#include "fusion.h"
#include "model_format.h"
#include "stored_weights.h"

namespace mtu {

// A tensor that is carried from step to step.
struct State {
  const char *input, *output;  // the output feeds the input at the next step
  std::array<int64_t, 4> shape;
  int half, in_place;
};

// What Python reads of an OnnxModel, which owns the texts.
struct OnnxSummary {
  const char* bytes;
  size_t size;
  const char* notice;
  int state_count, calls_our_functions, native, weights_verified;
};

class OnnxModel {
 public:
  // Refuses a file that is damaged, foreign or newer than this release. `native` asks for our
  // operators.
  OnnxModel(const ModelSource& source, bool native);

  // Whether our operators run it. They cannot run a portable file, or one that a tool has inlined.
  bool native() const { return native_; }
  // What the user should be warned of. It is empty for an ordinary file.
  const std::string& notice() const { return notice_; }
  OnnxSummary summary() const;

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
    std::array<int64_t, 4> shape;  // a free side is -1 at full size, and -4 at a quarter
  };

  std::string read_graph(std::string_view graph);
  void read_input(std::string_view value_info);

  std::string path_, bytes_, notice_;
  Weights weights_;
  Calls calls_;
  bool native_, fp16_ = false;
  int64_t channels_ = 0, fixed_height_ = 0, fixed_width_ = 0;
  std::vector<Input> state_inputs_;
};

// Throws the error that fits ONNX Runtime's reason for a failed step.
[[noreturn]] void refuse_run(const std::string& reason);

// The options of ONNX Runtime's session.
struct OnnxSetup {
  struct Entry {
    const char *key, *value;
  };
  int threads, log_level, memory_pattern, memory_pool;
  const Entry* entries;  // a null key ends them
};

// With zero threads, it chooses as many as the process may use.
OnnxSetup onnx_setup(int threads);

}  // namespace mtu
