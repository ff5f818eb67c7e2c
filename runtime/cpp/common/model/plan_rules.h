// What the Python and C++ TensorRT sessions must say alike. It needs no NVIDIA header.
#pragma once

#include <array>
#include <cstdint>
#include <string>

#include "common/frames/conversion.h"
#include "common/system/errors.h"

namespace mtu::gpu {

using Size = std::array<int64_t, 2>;  // height and width

[[noreturn]] inline void out_of_memory() {
  throw Error(MTU_OUT_OF_MEMORY,
              "The GPU is out of memory. Use smaller frames, fewer sessions, or FP16.");
}

// `errors` is always what TensorRT has logged, since its calls return no reason.
inline bool tells_of_no_memory(const std::string& errors) {
  return mentions(errors, "out of memory") || mentions(errors, "outofmemory");
}

[[noreturn]] inline void refuse_step(const std::string& errors) {
  if (tells_of_no_memory(errors)) out_of_memory();
  throw Error(MTU_DEVICE_ERROR,
              "TensorRT failed (" + errors + "). Check the GPU, and the plan with mtu-check.");
}

// Errors read "Error Code 1: Cuda Runtime (...)", and later ones only follow from the first.
inline bool begins_with_cuda_error(const std::string& errors) {
  const size_t kind = errors.find(": ", errors.find("Error Code "));
  return kind != std::string::npos && errors.compare(kind, 6, ": Cuda") == 0;
}

inline bool tells_of_embedded_code(const std::string& errors) {
  return mentions(errors, "plugin library requires") || mentions(errors, "host code") ||
         mentions(errors, "hostcode") || mentions(errors, "host executable code");
}

// Throws the reason that a plan did not load.
[[noreturn]] inline void refuse_plan(const std::string& path, const std::string& errors,
                                     bool host_code_allowed) {
  if (tells_of_no_memory(errors)) out_of_memory();
  if (mentions(errors, "allocate host memory") || mentions(errors, "host memory allocation")) {
    throw Error(MTU_OUT_OF_MEMORY, "The host is out of memory for the plan. Close other programs.");
  }
  const std::string plan = "'" + path + "' ", reason = " TensorRT says: " + errors;
  if (!host_code_allowed && tells_of_embedded_code(errors)) {
    throw Error(MTU_BAD_MODEL,
                plan +
                    "embeds a plugin, whose code would run as it loads. If you trust the file, "
                    "pass allow_host_code=True, or in C clear refuse_host_code. Otherwise build "
                    "your own with mtu-export.");
  }
  if (begins_with_cuda_error(errors)) {
    throw Error(MTU_DEVICE_ERROR,
                "TensorRT cannot use the GPU. Check nvidia-smi, and update the driver." + reason);
  }
  const char* problem =
      mentions(errors, "plugin")
          ? "needs a plugin that is missing or does not load here. Build it again with this "
            "release's mtu-export."
          : "is damaged, or is from another TensorRT version or GPU. Build it again on this "
            "machine with mtu-export.";
  throw Error(MTU_BAD_MODEL, plan + problem + reason);
}

// The size that the network sees of such frames, if a plan from `least` to `most` takes it.
inline Size checked_size(const Conversion& conversion, Size least, Size most) {
  const Size size{conversion.model_height(), conversion.model_width()};
  if (least[0] <= size[0] && size[0] <= most[0] && least[1] <= size[1] && size[1] <= most[1]) {
    return size;
  }
  std::string taken = size_text(least[1], least[0]);
  if (least != most) taken += " to " + size_text(most[1], most[0]);
  const std::string wanted = size_text(conversion.small_width(), conversion.small_height());
  throw Error(MTU_BAD_FRAME, "The frame is " + conversion.size_text() + ", and this plan takes " +
                                 taken + ". Build one with mtu-export --size " + wanted +
                                 ", or choose a scale that fits.");
}

}  // namespace mtu::gpu
