// One session's frames and state on the GPU, as in mtu_runtime/_tensorrt/stream.py.
#pragma once

#include <NvInferRuntime.h>

#include "backend.h"

namespace mtu::gpu {

std::unique_ptr<Stream> open_stream(nvinfer1::ICudaEngine& engine, int gpu,
                                    const PlacedFrame& like);

// What TensorRT has logged as errors since the last call.
std::string take_errors();
bool tells_of_no_memory(const std::string& errors);

}  // namespace mtu::gpu
