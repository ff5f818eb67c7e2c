// Which TensorRT libraries the code built with these headers can talk to.
#pragma once

#include <NvInferRuntime.h>
#include <dlfcn.h>

#include <string>

namespace mtu::tensorrt {

#ifdef TRT_MAJOR_RTX
static_assert(NV_TENSORRT_VERSION >= 10700, "mtu-deblur needs TensorRT-RTX 1.7 or newer");
constexpr char kLibraryStem[] = "libtensorrt_rtx.so.";
constexpr int kSameClasses = 100;  // its classes change with the minor version
#else
static_assert(NV_TENSORRT_VERSION >= 100100, "mtu-deblur needs TensorRT 10.1 or newer");
constexpr char kLibraryStem[] = "libnvinfer.so.";
constexpr int kSameClasses = 10000;
#endif

inline std::string version_name(long version) {
  const long major = version / 10000;
  return (major < 8 ? "TensorRT-RTX " : "TensorRT ") + std::to_string(major) + "." +
         std::to_string(version / 100 % 100);
}

// Why the TensorRT behind this handle from dlopen must not be used, or an empty text. Another
// version's virtual tables differ from those in our headers.
inline std::string version_mismatch(void* library) {
  const auto ask =
      reinterpret_cast<decltype(&getInferLibVersion)>(dlsym(library, "getInferLibVersion"));
  if (!ask || ask() / kSameClasses == NV_TENSORRT_VERSION / kSameClasses) return "";
  return "was built for " + version_name(NV_TENSORRT_VERSION) + ", and this is " +
         version_name(ask()) + ". Build it again with TENSORRT_ROOT at that version's SDK.";
}

}  // namespace mtu::tensorrt
