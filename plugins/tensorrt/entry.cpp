// What TensorRT calls when it loads this library, from a file or from inside a plan.

#include <cstdio>

#include "plugin.h"
#include "version.h"

namespace {

// Whether the calling TensorRT has the classes that this library was compiled for. The reason goes
// to stderr, since the logger of another version cannot safely be called.
bool suits(const void* caller) {
  Dl_info place;
  void* library =
      dladdr(caller, &place) ? dlopen(place.dli_fname, RTLD_LAZY | RTLD_NOLOAD) : nullptr;
  if (!library) return true;
  const std::string problem = mtu::tensorrt::version_mismatch(library);
  dlclose(library);
  if (!problem.empty()) std::fprintf(stderr, "The MTU plugin %s\n", problem.c_str());
  return problem.empty();
}

}  // namespace

#pragma GCC visibility push(default)
extern "C" {

void setLoggerFinder(nvinfer1::ILoggerFinder* finder) { mtu::tensorrt::set_logger_finder(finder); }

nvinfer1::IPluginCreatorInterface* const* getCreators(int32_t& count) {
  auto& creators = mtu::tensorrt::creators();
  count = suits(__builtin_return_address(0)) ? static_cast<int32_t>(creators.size()) : 0;
  return creators.data();
}
}
#pragma GCC visibility pop
