// wrong_arguments MODEL NOT_A_MODEL: each misuse must give its status, and harm nothing.

#include <mtu/mtu.h>

#include <cmath>
#include <cstdio>
#include <cstring>
#include <vector>

namespace {

int failures = 0;

void expect(int line, mtu_status status, mtu_status wanted, const char* words = "") {
  if (status == wanted && std::strstr(mtu_last_error(), words)) return;
  std::printf("line %d: %s, %s\n", line, mtu_status_name(status), mtu_last_error());
  ++failures;
}

}  // namespace

#define EXPECT(...) expect(__LINE__, __VA_ARGS__)

int main(int, char** arguments) {
  mtu_engine* engine;
  mtu_session* session;
  mtu_engine_options options = MTU_ENGINE_OPTIONS_INIT, blank = {};
  EXPECT(mtu_engine_open(nullptr, nullptr, &engine), MTU_BAD_ARGUMENT);
  EXPECT(mtu_engine_open(arguments[1], nullptr, nullptr), MTU_BAD_ARGUMENT);
  EXPECT(mtu_engine_open(arguments[1], &blank, &engine), MTU_BAD_ARGUMENT, "OPTIONS_INIT");
  EXPECT(mtu_engine_open("missing.onnx", nullptr, &engine), MTU_BAD_MODEL, "missing.onnx");
  EXPECT(mtu_engine_open(".", nullptr, &engine), MTU_BAD_MODEL);
  EXPECT(mtu_engine_open(arguments[2], nullptr, &engine), MTU_BAD_MODEL, "not an ONNX model");
  options.onnxruntime = "missing.so";
  EXPECT(mtu_engine_open(arguments[1], &options, &engine), MTU_NO_LIBRARY, "missing.so");
  options.threads = -1;
  EXPECT(mtu_engine_open(arguments[1], &options, &engine), MTU_BAD_ARGUMENT, "threads");
  EXPECT(mtu_session_open(nullptr, 0, &session), MTU_BAD_ARGUMENT);
  EXPECT(mtu_engine_open(arguments[1], nullptr, &engine), MTU_OK);
  EXPECT(mtu_session_open(engine, 64, &session), MTU_BAD_ARGUMENT, "flag");
  mtu_session_options yuv = MTU_SESSION_OPTIONS_INIT;
  yuv.layout = MTU_NV12;
  EXPECT(mtu_session_open_with(engine, &yuv, &session), MTU_OK);
  unsigned char luma[5 * 3] = {}, chroma[6 * 2] = {};
  mtu_planes planes{{luma}, {}, 5, 3, MTU_UINT8, 0, nullptr};
  int written;
  EXPECT(mtu_session_push_planes(session, &planes, &planes, &written), MTU_BAD_ARGUMENT, "NULL");
  planes.data[1] = chroma, planes.row_stride[1] = 5;
  EXPECT(mtu_session_push_planes(session, &planes, &planes, &written), MTU_BAD_FRAME, "overlap");
  planes.row_stride[1] = 6;
  EXPECT(mtu_session_push_planes(session, &planes, &planes, &written), MTU_OK);
  EXPECT(mtu_session_flush_planes(session, &planes, &written), MTU_OK);
  mtu_session_close(session);
  EXPECT(mtu_engine_open_memory(nullptr, 1, nullptr, nullptr), MTU_BAD_ARGUMENT);
  mtu_session_options newer = MTU_SESSION_OPTIONS_INIT, unset = {};
  newer.size += 8;
  EXPECT(mtu_session_open_with(engine, &newer, &session), MTU_BAD_ARGUMENT, "no newer");
  EXPECT(mtu_session_open_with(engine, &unset, &session), MTU_BAD_ARGUMENT, "OPTIONS_INIT");
  EXPECT(mtu_session_open_with(engine, nullptr, &session), MTU_OK);
  mtu_engine_close(engine);  // the session keeps the model

  std::vector<float> pixels(6 * 5 * 3, 0.5f);
  const mtu_frame good{pixels.data(), 6, 5, MTU_FLOAT32, 0, 0, nullptr};
  int ready, restored = 0;
  const auto push = [&](auto change) {
    mtu_frame frame = good;
    change(frame);
    const mtu_status status = mtu_session_push(session, &frame, &frame, &ready);
    restored += ready;
    return status;
  };
  EXPECT(push([](mtu_frame& f) { f.on_gpu = 1; }), MTU_BAD_FRAME, "GPU");
  for (int i = 0; i < 3; ++i) EXPECT(push([](mtu_frame&) {}), MTU_OK);
  EXPECT(push([](mtu_frame& f) { f.data = nullptr; }), MTU_BAD_ARGUMENT);
  EXPECT(push([](mtu_frame& f) { f.width = 0; }), MTU_BAD_FRAME, "0x5");
  EXPECT(push([](mtu_frame& f) { f.height = 9000; }), MTU_BAD_FRAME, "8192");
  EXPECT(push([](mtu_frame& f) { f.width = 4; }), MTU_BAD_FRAME, "this clip is 6x5");
  EXPECT(push([](mtu_frame& f) { f.type = MTU_UINT8; }), MTU_BAD_FRAME, "8-bit");
  EXPECT(push([](mtu_frame& f) { f.type = 3; }), MTU_BAD_FRAME, "type");
  EXPECT(push([](mtu_frame& f) { f.row_stride = 18; }), MTU_BAD_FRAME, "in bytes");
  EXPECT(push([&](mtu_frame&) { pixels[7] = NAN; }), MTU_BAD_FRAME, "NaN");
  EXPECT(push([&](mtu_frame&) { pixels[7] = 0; }), MTU_OK);
  EXPECT(mtu_session_push(session, &good, nullptr, &ready), MTU_BAD_ARGUMENT);
  EXPECT(mtu_session_push(nullptr, &good, &good, &ready), MTU_BAD_ARGUMENT);
  EXPECT(mtu_session_flush(session, &good, nullptr), MTU_BAD_ARGUMENT);
  EXPECT(mtu_session_reset(nullptr), MTU_BAD_ARGUMENT);
  EXPECT(mtu_session_set_strength(nullptr, 1), MTU_BAD_ARGUMENT);
  EXPECT(mtu_session_set_tag(nullptr, 1), MTU_BAD_ARGUMENT);
  EXPECT(mtu_session_push_planes(session, nullptr, nullptr, &ready), MTU_BAD_ARGUMENT);
  EXPECT(mtu_session_flush(session, &good, &ready), MTU_OK);
  restored += ready;
  EXPECT(push([](mtu_frame&) {}), MTU_BAD_ARGUMENT, "flush");
  while (mtu_session_flush(session, &good, &ready) == MTU_OK && ready) ++restored;
  EXPECT(push([](mtu_frame& f) { f.width = 4; }), MTU_OK);
  mtu_session_close(session);
  mtu_session_close(nullptr);
  mtu_engine_close(nullptr);
  return failures || restored != 4;
}
