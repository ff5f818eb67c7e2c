// The C interface: it checks every argument, and lets no exception through.

#include <cstddef>
#include <cstring>

#include "common/system/platform.h"
#include "session.h"

using namespace mtu;

struct mtu_engine {
  std::shared_ptr<LoadedModel> model;
};

struct mtu_session : StreamSession {
  using StreamSession::StreamSession;
};

namespace {

constexpr int kMostThreads = 1024;

// Where each struct ended when it was first released. Members are only ever added after that.
constexpr size_t kFirstEngineOptions = offsetof(mtu_engine_options, refuse_host_code) + sizeof(int);
constexpr size_t kFirstSessionOptions = offsetof(mtu_session_options, strength) + sizeof(double);

// A program built with an older header gets the defaults for the members that it lacks.
template <typename Options>
Options completed(const Options* given, Options defaults, size_t first_size, const char* macro) {
  if (!given) return defaults;
  if (given->size < first_size || given->size > sizeof defaults) {
    throw Error(MTU_BAD_ARGUMENT, std::string("The options' size is unknown. Start from ") + macro +
                                      ", with a header no newer than the library.");
  }
  std::memcpy(&defaults, given, given->size);
  return defaults;
}

template <typename Body>
mtu_status working(mtu_session* session, int* ready, Body body) noexcept {
  if (!session || !ready)
    return fail(MTU_BAD_ARGUMENT, "The session or `ready` is NULL. Give both.");
  *ready = 0;
  const mtu_status status = guarded([&] { *ready = body(); });
  // A step that stopped half way leaves no state to trust.
  if (status > MTU_BAD_FRAME) session->drop_stream();
  return status;
}

bool names_a_plan(const char* path) {
  const std::string suffix = platform::path_of(path).extension().u8string();
  for (const char* known : {".plan", ".engine", ".trt"}) {
    if (!strcasecmp(suffix.c_str(), known)) return true;
  }
  return false;
}

// TensorRT begins a plan with "ftrt", and TensorRT-RTX with "vtrt". No ONNX file begins so.
bool is_plan(std::string_view content) {
  return content.size() > 4 && content.substr(1, 3) == "trt";
}

mtu_engine* open_engine(const ModelSource& source, bool is_plan, const mtu_engine_options* given) {
  const mtu_engine_options options =
      completed(given, MTU_ENGINE_OPTIONS_INIT, kFirstEngineOptions, "MTU_ENGINE_OPTIONS_INIT");
  require_argument(options.threads >= 0 && options.threads <= kMostThreads && options.gpu >= 0,
                   "threads or gpu is out of range. Give 0 to 1024 threads, and a GPU from 0.");
  const auto load = is_plan ? load_plan : load_onnx;
  return new mtu_engine{std::make_shared<LoadedModel>(load(source, options))};
}

template <typename Body>
mtu_status setting(mtu_session* session, Body body) noexcept {
  return session ? guarded(body) : fail(MTU_BAD_ARGUMENT, "The session is NULL. Give one.");
}

}  // namespace

const char* mtu_version(void) { return MTU_VERSION; }

const char* mtu_last_error(void) { return last_error(); }

const char* mtu_status_name(mtu_status status) {
  constexpr const char* kNames[] = {
      "MTU_OK",         "MTU_BAD_ARGUMENT", "MTU_BAD_FRAME",     "MTU_BAD_MODEL",
      "MTU_NO_LIBRARY", "MTU_DEVICE_ERROR", "MTU_OUT_OF_MEMORY", "MTU_INTERNAL_ERROR"};
  return static_cast<size_t>(status) < std::size(kNames) ? kNames[status] : "unknown";
}

mtu_status mtu_engine_open(const char* path, const mtu_engine_options* given, mtu_engine** engine) {
  return guarded([&] {
    if (engine) *engine = nullptr;
    require_argument(path && engine, "The path or the place for the engine is NULL. Give both.");
    *engine = open_engine({path, {}}, names_a_plan(path), given);
  });
}

mtu_status mtu_engine_open_memory(const void* data, size_t size, const mtu_engine_options* given,
                                  mtu_engine** engine) {
  return guarded([&] {
    if (engine) *engine = nullptr;
    require_argument(data && engine, "The data or the place for the engine is NULL. Give both.");
    const std::string_view content(static_cast<const char*>(data), size);
    *engine = open_engine({"the model in memory", content}, is_plan(content), given);
  });
}

const char* mtu_engine_notice(const mtu_engine* engine) {
  return engine ? engine->model->notice() : "";
}

void mtu_engine_close(mtu_engine* engine) { delete engine; }

mtu_status mtu_session_open(mtu_engine* engine, unsigned flags, mtu_session** session) {
  mtu_session_options options = MTU_SESSION_OPTIONS_INIT;
  options.flags = flags;
  return mtu_session_open_with(engine, &options, session);
}

mtu_status mtu_session_open_with(mtu_engine* engine, const mtu_session_options* given,
                                 mtu_session** session) {
  return guarded([&] {
    if (session) *session = nullptr;
    require_argument(engine && session,
                     "The engine or the place for the session is NULL. Give both.");
    const mtu_session_options options = completed(given, MTU_SESSION_OPTIONS_INIT,
                                                  kFirstSessionOptions, "MTU_SESSION_OPTIONS_INIT");
    *session = new mtu_session(engine->model, options);
  });
}

void mtu_session_close(mtu_session* session) { delete session; }

mtu_status mtu_session_push(mtu_session* session, const mtu_frame* input, const mtu_frame* output,
                            int* ready) {
  return working(session, ready, [&] { return session->push(input, output); });
}

mtu_status mtu_session_flush(mtu_session* session, const mtu_frame* output, int* ready) {
  return working(session, ready, [&] { return session->flush(output); });
}

mtu_status mtu_session_push_planes(mtu_session* session, const mtu_planes* input,
                                   const mtu_planes* output, int* ready) {
  return working(session, ready, [&] { return session->push(input, output); });
}

mtu_status mtu_session_flush_planes(mtu_session* session, const mtu_planes* output, int* ready) {
  return working(session, ready, [&] { return session->flush(output); });
}

mtu_status mtu_session_reset(mtu_session* session) {
  return setting(session, [&] { session->reset(); });
}

mtu_status mtu_session_set_strength(mtu_session* session, double strength) {
  return setting(session, [&] { session->set_strength(strength); });
}

mtu_status mtu_session_set_tag(mtu_session* session, int64_t tag) {
  return setting(session, [&] { session->set_tag(tag); });
}

int64_t mtu_session_result_tag(const mtu_session* session) {
  return session ? session->result_tag() : 0;
}

int64_t mtu_session_skipped_frames(const mtu_session* session) {
  return session ? session->skipped_frames() : 0;
}

const char* mtu_session_take_notice(mtu_session* session) {
  return session ? session->take_notice() : "";
}
