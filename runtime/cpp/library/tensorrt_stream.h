// One session's frames and state on the GPU, as in mtu_runtime/_tensorrt/stream.py.
#pragma once

#include "backend.h"
#include "tensorrt_execution.h"

namespace mtu::gpu {

std::unique_ptr<Stream> open_stream(Plan& plan, const PlacedFrame& like, double scale);

}  // namespace mtu::gpu
