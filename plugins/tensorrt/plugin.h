// CorrelationArgmaxWarp and SharedWarp for TensorRT. mtu_runtime/_tensorrt/plugin.py is its twin.
#pragma once

#include <NvInferRuntime.h>

#include <array>

namespace mtu::tensorrt {

std::array<nvinfer1::IPluginCreatorInterface*, 4>& creators();

// Sets where errors are logged, since TensorRT takes only a status from a plugin.
void set_logger_finder(nvinfer1::ILoggerFinder* finder);

}  // namespace mtu::tensorrt
