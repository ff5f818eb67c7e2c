// The C interface: it checks every argument, and lets no exception through.

#include <cstdio>
#include <cstring>
#include <filesystem>
#include <optional>

#include "clip.h"

using namespace mtu;

struct mtu_engine {
  std::shared_ptr<Backend> backend;
};

struct mtu_session {
  std::shared_ptr<Backend> backend;
  bool scene_cuts;
  PlacedFrame form{};
  std::unique_ptr<Stream> stream{};
  std::optional<Clip> clip{};
};

namespace {

constexpr int kLongestSide = 8192, kMostThreads = 1024;

thread_local char last_error[1024];

mtu_status fail(mtu_status status, const char* message) noexcept {
  std::snprintf(last_error, sizeof last_error, "%s", message);
  return status;
}

template <typename Body>
mtu_status guarded(Body body) noexcept {
  try {
    body();
    return MTU_OK;
  } catch (const Error& error) {
    return fail(error.status(), error.what());
  } catch (const std::bad_alloc&) {
    return fail(MTU_OUT_OF_MEMORY, "Out of memory. Use smaller frames or fewer sessions.");
  } catch (const std::exception& error) {
    return fail(MTU_INTERNAL_ERROR, error.what());
  } catch (...) {
    return fail(MTU_INTERNAL_ERROR, "An unknown exception was thrown.");
  }
}

template <typename Body>
mtu_status working(mtu_session* session, Body body) noexcept {
  const mtu_status status = guarded(body);
  if (status > MTU_BAD_FRAME) {  // a step that stopped half way leaves no state to trust
    session->clip.reset();
    session->stream.reset();
  }
  return status;
}

void require(bool holds, const char* message) {
  if (!holds) throw Error(MTU_BAD_ARGUMENT, message);
}

PlacedFrame checked(const mtu_frame* frame) {
  require(frame && frame->data, "A frame or its data is NULL. Give a buffer.");
  const int bytes = frame->type;
  if (bytes != MTU_UINT8 && bytes != MTU_UINT16 && bytes != MTU_FLOAT32) {
    throw Error(MTU_BAD_FRAME, "The frame's type is " + std::to_string(bytes) +
                                   ". Give MTU_UINT8, MTU_UINT16 or MTU_FLOAT32.");
  }
  if (std::min(frame->width, frame->height) < 1 ||
      std::max(frame->width, frame->height) > kLongestSide) {
    throw Error(MTU_BAD_FRAME, "The frame size is " + size_text(frame->width, frame->height) +
                                   ". Each side must be from 1 to 8192 pixels.");
  }
  const long long row = 3LL * frame->width * bytes,
                  stride = frame->row_stride ? frame->row_stride : row;
  if ((stride > -row && stride < row) || stride % bytes ||
      reinterpret_cast<uintptr_t>(frame->data) % bytes) {
    throw Error(MTU_BAD_FRAME,
                "The frame's rows overlap or are misaligned. Give row_stride in bytes.");
  }
  return {{static_cast<char*>(frame->data), stride, 3 * bytes, bytes, frame->width, frame->height,
           bytes},
          frame->on_gpu != 0,
          frame->cuda_stream};
}

std::string form_of(const PlacedFrame& frame) {
  return size_text(frame.width, frame.height) + " " + std::to_string(8 * frame.sample_bytes) +
         "-bit" + (frame.on_gpu ? " on the GPU" : "");
}

void require_like(const PlacedFrame& frame, const PlacedFrame& form, const char* remedy) {
  if (form_of(frame) == form_of(form)) return;
  throw Error(MTU_BAD_FRAME, "A frame is " + form_of(frame) + ", but this clip is " +
                                 form_of(form) + ". " + remedy);
}

bool is_plan(const char* path) {
  const std::string suffix = std::filesystem::path(path).extension();
  for (const char* known : {".plan", ".engine", ".trt"}) {
    if (!strcasecmp(suffix.c_str(), known)) return true;
  }
  return false;
}

constexpr char kMatchOutput[] = "Give an output like the input.";

}  // namespace

const char* mtu_last_error(void) { return last_error; }

const char* mtu_status_name(mtu_status status) {
  constexpr const char* kNames[] = {
      "MTU_OK",         "MTU_BAD_ARGUMENT", "MTU_BAD_FRAME",     "MTU_BAD_MODEL",
      "MTU_NO_LIBRARY", "MTU_DEVICE_ERROR", "MTU_OUT_OF_MEMORY", "MTU_INTERNAL_ERROR"};
  return static_cast<size_t>(status) < std::size(kNames) ? kNames[status] : "unknown";
}

mtu_status mtu_engine_open(const char* path, const mtu_engine_options* given, mtu_engine** engine) {
  return guarded([&] {
    if (engine) *engine = nullptr;
    require(path && engine, "The path or the place for the engine is NULL. Give both.");
    require(!given || given->size == sizeof *given,
            "The options' size is not this release's. Start from MTU_ENGINE_OPTIONS_INIT.");
    const mtu_engine_options defaults = MTU_ENGINE_OPTIONS_INIT,
                             options = given ? *given : defaults;
    require(options.threads >= 0 && options.threads <= kMostThreads && options.gpu >= 0,
            "threads or gpu is out of range. Give 0 to 1024 threads, and a GPU from 0.");
    *engine = new mtu_engine{(is_plan(path) ? load_plan : load_onnx)(path, options)};
  });
}

void mtu_engine_close(mtu_engine* engine) { delete engine; }

mtu_status mtu_session_open(mtu_engine* engine, unsigned flags, mtu_session** session) {
  return guarded([&] {
    if (session) *session = nullptr;
    require(engine && session, "The engine or the place for the session is NULL. Give both.");
    require(flags <= MTU_NO_SCENE_CUTS, "A flag is unknown. Give 0 or MTU_NO_SCENE_CUTS.");
    *session = new mtu_session{engine->backend, !(flags & MTU_NO_SCENE_CUTS)};
  });
}

void mtu_session_close(mtu_session* session) { delete session; }

mtu_status mtu_session_push(mtu_session* session, const mtu_frame* input, const mtu_frame* output,
                            int* ready) {
  if (!session || !ready)
    return fail(MTU_BAD_ARGUMENT, "The session or `ready` is NULL. Give both.");
  *ready = 0;
  return working(session, [&] {
    const PlacedFrame from = checked(input), to = checked(output);
    require_like(to, from, kMatchOutput);
    if (session->clip && session->clip->held()) {
      require(!session->clip->finishing(),
              "A flush is under way. Finish it, or reset the session.");
      require_like(from, session->form, "Flush first to start another.");
    } else {
      session->clip.reset();
      if (!session->stream || form_of(from) != form_of(session->form)) {
        session->stream.reset();
        session->stream = session->backend->open(from);
        session->form = from;
      }
      session->clip.emplace(*session->stream, session->scene_cuts);
    }
    *ready = session->clip->add(from, to);
  });
}

mtu_status mtu_session_flush(mtu_session* session, const mtu_frame* output, int* ready) {
  if (!session || !ready)
    return fail(MTU_BAD_ARGUMENT, "The session or `ready` is NULL. Give both.");
  *ready = 0;
  if (!session->clip || !session->clip->held()) return MTU_OK;
  return working(session, [&] {
    const PlacedFrame to = checked(output);
    require_like(to, session->form, kMatchOutput);
    session->clip->finish_one(to);
    *ready = 1;
  });
}

mtu_status mtu_session_reset(mtu_session* session) {
  if (!session) return fail(MTU_BAD_ARGUMENT, "The session is NULL. Give one.");
  session->clip.reset();
  return MTU_OK;
}
