// What TensorRT calls when it loads this library, from a file or from inside a plan.

#include "plugin.h"

#pragma GCC visibility push(default)
extern "C" {

void setLoggerFinder(nvinfer1::ILoggerFinder* finder) { mtu::tensorrt::set_logger_finder(finder); }

nvinfer1::IPluginCreatorInterface* const* getCreators(int32_t& count) {
  count = static_cast<int32_t>(mtu::tensorrt::creators().size());
  return mtu::tensorrt::creators().data();
}
}
#pragma GCC visibility pop
