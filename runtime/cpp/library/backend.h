// What a back end supplies, as in mtu_runtime/_backend.py.
#pragma once

#include <array>
#include <memory>
#include <string>
#include <vector>

#include "cuda/frame.h"
#include "mtu/mtu.hpp"

namespace mtu {

constexpr int kSlots = 6, kDelay = 2;
using Window = std::array<int, 2 * kDelay + 1>;

constexpr const char* kFrameInputs[] = {"frame_0", "frame_1", "frame_2", "frame_3", "frame_4"};
constexpr char kFirst[] = "first", kRestored[] = "restored";
constexpr char kPrevious[] = "previous_";  // before an output's name, the input that it feeds
constexpr char kVersionKey[] = "mtu.format_version";

struct PlacedFrame : Frame {
  bool on_gpu;
  void* cuda_stream;
};

class Stream {
 public:
  virtual ~Stream() = default;
  // Copies a frame in, and makes its thumbnail if one is given.
  virtual void store(int slot, const PlacedFrame& frame, Thumbnail* thumbnail) = 0;
  virtual void step(const Window& window, bool first, const PlacedFrame& output) = 0;
};

class Backend {
 public:
  virtual ~Backend() = default;
  virtual std::unique_ptr<Stream> open(const PlacedFrame& like) = 0;
};

std::shared_ptr<Backend> load_onnx(const std::string& path, const mtu_engine_options& options);
std::shared_ptr<Backend> load_plan(const std::string& path, const mtu_engine_options& options);

std::vector<char> read_model(const std::string& path);
// `version` is empty when the model names none.
void check_format_version(const std::string& path, const std::string& version);
[[noreturn]] void refuse_values();
std::string size_text(long width, long height);

}  // namespace mtu
