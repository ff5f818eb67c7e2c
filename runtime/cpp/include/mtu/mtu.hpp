// mtu-deblur for C++17. The threading rule and the meaning of each call are in mtu.h.
//
//   mtu::Engine engine("engine.onnx");
//   mtu::Session session(engine);
//   const mtu_frame frame = mtu::frame(pixels.data(), 1280, 720);
//   while (read_frame(pixels)) {
//     if (session.push(frame, frame)) write_frame(pixels);
//   }
//   while (session.flush(frame)) write_frame(pixels);
#pragma once

#include <cstdint>
#include <memory>
#include <stdexcept>
#include <string>
#include <type_traits>

#include "mtu.h"

namespace mtu {

class Error : public std::runtime_error {
 public:
  Error(mtu_status status, const std::string& message) : runtime_error(message), status_(status) {}
  mtu_status status() const { return status_; }

 private:
  mtu_status status_;
};

namespace detail {
inline void check(mtu_status status) {
  if (status != MTU_OK) throw Error(status, mtu_last_error());
}
}  // namespace detail

// Describes host memory. Only an output is written to.
template <typename Sample>
mtu_frame frame(const Sample* data, int width, int height, std::ptrdiff_t row_stride = 0) {
  static_assert(std::is_same_v<Sample, std::uint8_t> || std::is_same_v<Sample, std::uint16_t> ||
                std::is_same_v<Sample, float>);
  return {const_cast<Sample*>(data), width, height, sizeof(Sample), row_stride, 0, nullptr};
}

class Engine {
 public:
  explicit Engine(const std::string& path,
                  const mtu_engine_options& options = MTU_ENGINE_OPTIONS_INIT) {
    mtu_engine* opened = nullptr;
    detail::check(mtu_engine_open(path.c_str(), &options, &opened));
    handle_.reset(opened);
  }
  // From the content of a model's file.
  static Engine from_memory(const void* data, std::size_t size,
                            const mtu_engine_options& options = MTU_ENGINE_OPTIONS_INIT) {
    Engine engine;
    mtu_engine* opened = nullptr;
    detail::check(mtu_engine_open_memory(data, size, &options, &opened));
    engine.handle_.reset(opened);
    return engine;
  }
  std::string notice() const { return mtu_engine_notice(handle()); }
  mtu_engine* handle() const { return handle_.get(); }

 private:
  Engine() = default;

  std::unique_ptr<mtu_engine, void (*)(mtu_engine*)> handle_{nullptr, mtu_engine_close};
};

class Session {
 public:
  explicit Session(const Engine& engine, unsigned flags = 0) {
    mtu_session* opened = nullptr;
    detail::check(mtu_session_open(engine.handle(), flags, &opened));
    handle_.reset(opened);
  }
  Session(const Engine& engine, const mtu_session_options& options) {
    mtu_session* opened = nullptr;
    detail::check(mtu_session_open_with(engine.handle(), &options, &opened));
    handle_.reset(opened);
  }

  // Each returns whether it wrote a frame to `output`.
  [[nodiscard]] bool push(const mtu_frame& input, const mtu_frame& output) {
    int ready = 0;
    detail::check(mtu_session_push(handle_.get(), &input, &output, &ready));
    return ready;
  }
  [[nodiscard]] bool flush(const mtu_frame& output) {
    int ready = 0;
    detail::check(mtu_session_flush(handle_.get(), &output, &ready));
    return ready;
  }
  [[nodiscard]] bool push_planes(const mtu_planes& input, const mtu_planes& output) {
    int ready = 0;
    detail::check(mtu_session_push_planes(handle_.get(), &input, &output, &ready));
    return ready;
  }
  [[nodiscard]] bool flush_planes(const mtu_planes& output) {
    int ready = 0;
    detail::check(mtu_session_flush_planes(handle_.get(), &output, &ready));
    return ready;
  }
  void reset() { detail::check(mtu_session_reset(handle_.get())); }

  void set_strength(double strength) {
    detail::check(mtu_session_set_strength(handle_.get(), strength));
  }
  void set_tag(std::int64_t tag) { detail::check(mtu_session_set_tag(handle_.get(), tag)); }
  std::int64_t result_tag() const { return mtu_session_result_tag(handle_.get()); }
  std::int64_t skipped_frames() const { return mtu_session_skipped_frames(handle_.get()); }
  std::string take_notice() { return mtu_session_take_notice(handle_.get()); }

 private:
  std::unique_ptr<mtu_session, void (*)(mtu_session*)> handle_{nullptr, mtu_session_close};
};

}  // namespace mtu
