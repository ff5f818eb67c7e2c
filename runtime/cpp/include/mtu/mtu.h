/* mtu-deblur: deblur streams of frames with a model from mtu-export.
 *
 *   mtu_engine* engine;
 *   mtu_session* session;
 *   if (mtu_engine_open("engine.onnx", NULL, &engine) || mtu_session_open(engine, 0, &session)) {
 *     fprintf(stderr, "%s\n", mtu_last_error());
 *     return 1;
 *   }
 *   mtu_frame frame = {.data = pixels, .width = 1280, .height = 720, .type = MTU_UINT8};
 *   int ready;
 *   while (read_frame(pixels) && mtu_session_push(session, &frame, &frame, &ready) == MTU_OK) {
 *     if (ready) write_frame(pixels);
 *   }
 *   while (mtu_session_flush(session, &frame, &ready) == MTU_OK && ready) write_frame(pixels);
 *   mtu_session_close(session);
 *   mtu_engine_close(engine);
 *
 * Threads: any number may share an engine, each with its own session. A session is used by one
 * thread at a time. Output lags input by two frames.
 *
 * Fork: a child may use an inherited engine that runs on the CPU, and may close any. A clip that
 * was under way stays the parent's.
 *
 * On Windows, paths and messages are UTF-8.
 *
 * As it loads, the library sets ORT_DISABLE_TELEMETRY=1, unless the variable is set.
 */
#ifndef MTU_MTU_H
#define MTU_MTU_H

#include <stddef.h>
#include <stdint.h>

#ifndef _WIN32
#define MTU_API __attribute__((visibility("default")))
#elif defined(MTU_BUILDING)
#define MTU_API __declspec(dllexport)
#else
#define MTU_API
#endif

#ifdef __cplusplus
extern "C" {
#endif

typedef struct mtu_engine mtu_engine;
typedef struct mtu_session mtu_session;

typedef enum mtu_status {
  MTU_OK = 0,
  MTU_BAD_ARGUMENT = 1, /* nothing has changed */
  MTU_BAD_FRAME = 2,    /* the session is as it was before the call */
  MTU_BAD_MODEL = 3,
  MTU_NO_LIBRARY = 4, /* ONNX Runtime or TensorRT does not load */
  MTU_DEVICE_ERROR = 5,
  MTU_OUT_OF_MEMORY = 6,
  MTU_INTERNAL_ERROR = 7
} mtu_status;

enum {
  MTU_UINT8 = 1,
  MTU_UINT16 = 2, /* from 0 to 65535, unless the session's `bits` says less */
  MTU_FLOAT32 = 4 /* from 0 to 1, and chroma from -0.5 to 0.5 */
};

/* A frame in one buffer of the caller's, in the session's layout. Each side is from 1 to 8192
 * pixels. In YUV both are even, and the chroma follows `height` rows of luma. Its rows are
 * `row_stride` apart too, or half of that in MTU_I420. */
typedef struct mtu_frame {
  void* data;
  int width, height;
  int type;
  ptrdiff_t row_stride; /* in bytes; zero means no gap between rows */
  int on_gpu;           /* for plans: `data` is on the engine's GPU */
  void* cuda_stream;    /* then it is read or written in order with this cudaStream_t */
} mtu_frame;

/* A frame whose planes lie apart, as a decoder leaves them. Chroma has half of each side, rounded
 * up. A layout with fewer planes ignores the rest. The other members are as in mtu_frame. */
typedef struct mtu_planes {
  void* data[3];
  ptrdiff_t row_stride[3];
  int width, height;
  int type;
  int on_gpu;
  void* cuda_stream;
} mtu_planes;

/* Start from MTU_ENGINE_OPTIONS_INIT, so that later releases can add members. */
typedef struct mtu_engine_options {
  size_t size;
  const char* onnxruntime; /* its path, or NULL: $MTU_ONNXRUNTIME, the loader's path, pip's */
  int threads;             /* for the CPU; zero takes as many as the process may use */
  int gpu;                 /* for plans */
  int no_native;           /* turns our CPU operators off */
  int refuse_host_code;    /* refuses a plan with an embedded plugin, which runs as it loads */
} mtu_engine_options;

#define MTU_ENGINE_OPTIONS_INIT {sizeof(mtu_engine_options), NULL, 0, 0, 0, 0}

/* Flags for mtu_session_open. */
enum {
  MTU_NO_SCENE_CUTS = 1,
  MTU_FULL_RANGE = 2, /* YUV is otherwise limited, as 16 to 235 is; RGB and grey are always full */
  MTU_SKIP_STILL = 4  /* frames in which nothing moves pass untouched, and take no step */
};

/* Layouts. Grey and YUV get only the model's change, so what it leaves alone stays bit for bit. */
enum {
  MTU_RGB = 0,
  MTU_BGR = 1,
  MTU_RGBA = 2, /* alpha is passed through */
  MTU_BGRA = 3,
  MTU_GRAY = 4,
  MTU_I420 = 5, /* planes of Y, U and V */
  MTU_NV12 = 6, /* MTU_UINT8: a plane of Y, and one of U and V in pairs */
  MTU_P010 = 7  /* the same in MTU_UINT16, with each value in the high bits */
};

enum { MTU_BT709 = 1, MTU_BT601 = 6, MTU_BT2020 = 9 }; /* any H.273 number up to 10 will do */

/* Start from MTU_SESSION_OPTIONS_INIT, so that later releases can add members. */
typedef struct mtu_session_options {
  size_t size;
  unsigned flags;  /* as for mtu_session_open */
  int layout;      /* of the input and the output */
  double scale;    /* 0.125 to 1: the model runs at this size, and its change is enlarged */
  double strength; /* 0 to 2: multiplies the change */
  /* 8 to 16: those in use in MTU_UINT16. With 10, white is 1023, and more is refused. Zero means
   * 16, or 10 in MTU_P010. */
  int bits;
  int matrix; /* of YUV; zero takes BT.709 from 1280 wide or 577 high, and BT.601 below */
} mtu_session_options;

#define MTU_SESSION_OPTIONS_INIT {sizeof(mtu_session_options), 0, MTU_RGB, 1, 1, 0, 0}

/* The library's release, such as "0.2.0". */
MTU_API const char* mtu_version(void);

/* The cause and the remedy of this thread's last failure. Valid until its next one. */
MTU_API const char* mtu_last_error(void);
MTU_API const char* mtu_status_name(mtu_status status);

/* `path` is an ONNX file, run on the CPU, or a plan (.plan, .engine, .trt). `options` may be NULL.
 */
MTU_API mtu_status mtu_engine_open(const char* path, const mtu_engine_options* options,
                                   mtu_engine** engine);
/* The same for the content of such a file, which is copied. Its weights must lie within it. */
MTU_API mtu_status mtu_engine_open_memory(const void* data, size_t size,
                                          const mtu_engine_options* options, mtu_engine** engine);
/* What your user should be warned of, or "". For example, a file from mtu-export --portable is
 * slower here than the ordinary one. The text is valid until the engine closes. Since 0.2.0. */
MTU_API const char* mtu_engine_notice(const mtu_engine* engine);
/* Open sessions keep the model until they close. NULL is allowed. */
MTU_API void mtu_engine_close(mtu_engine* engine);

MTU_API mtu_status mtu_session_open(mtu_engine* engine, unsigned flags, mtu_session** session);
/* `options` may be NULL. */
MTU_API mtu_status mtu_session_open_with(mtu_engine* engine, const mtu_session_options* options,
                                         mtu_session** session);
MTU_API void mtu_session_close(mtu_session* session);

/* Copies `input` in. If a restored frame is ready, writes it to `output` and sets *ready to 1.
 * `output` is like `input` in size, type and place, and may be the same buffer. */
MTU_API mtu_status mtu_session_push(mtu_session* session, const mtu_frame* input,
                                    const mtu_frame* output, int* ready);
/* Writes one held-back frame. Call it until *ready is 0; then a clip of any size may start. */
MTU_API mtu_status mtu_session_flush(mtu_session* session, const mtu_frame* output, int* ready);
/* The same two calls, for planes. A clip may mix both kinds. */
MTU_API mtu_status mtu_session_push_planes(mtu_session* session, const mtu_planes* input,
                                           const mtu_planes* output, int* ready);
MTU_API mtu_status mtu_session_flush_planes(mtu_session* session, const mtu_planes* output,
                                            int* ready);
/* Drops the held-back frames and the state. */
MTU_API mtu_status mtu_session_reset(mtu_session* session);

/* It holds from the next frame that is written. */
MTU_API mtu_status mtu_session_set_strength(mtu_session* session, double strength);
/* The frames pushed from now on carry this number, such as a timestamp. At first it is 0. */
MTU_API mtu_status mtu_session_set_tag(mtu_session* session, int64_t tag);
/* The tag of the frame that was last written. */
MTU_API int64_t mtu_session_result_tag(const mtu_session* session);
/* How many of the frames written so far MTU_SKIP_STILL has passed through. */
MTU_API int64_t mtu_session_skipped_frames(const mtu_session* session);
/* What your user should be warned of since the last call, or "": that the frames plainly need
 * `bits`. The text is never freed. */
MTU_API const char* mtu_session_take_notice(mtu_session* session);

#ifdef __cplusplus
}
#endif

#endif
