// A stand-in for NVIDIA's driver, over which FFmpeg's real NVENC code runs. Like a GeForce from
// before Blackwell, it has no 4:2:2, no 10-bit H.264 and no field coding. It encodes nothing: every
// frame becomes the keyframe in the file NVENC_FRAME. Each session is noted in the file NVENC_LOG.
// The places of functions and fields are those of nvEncodeAPI.h.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define FIELD(type, base, offset) (*(type*)((char*)(base) + (offset)))

enum { kOutOfMemory = 10, kKeyframe = 3, kEndOfStream = 8, kPitch = 1024, kRows = 512 };
enum { kFields = 2, kWidth = 16, kHeight = 17, kTenBits = 39, kFirstCapabilityOfApi12 = 51 };

static const uint32_t kCodecs[2][4] = {{0x6bc82762, 0x4ca44e63, 0x501e85aa, 0xbff621f3},
                                       {0x790cdc88, 0x4d7b4522, 0xa9bd2594, 0x03765f97}};
typedef struct {
  uint32_t words[4];
} Guid;

static int sessions, contexts, gpu;
static char frame[1 << 16], pixels[kPitch * kRows];

static int setting(const char* name, int otherwise) {
  return getenv(name) ? atoi(getenv(name)) : otherwise;
}

static uint32_t read_frame(void) {
  FILE* file = fopen(getenv("NVENC_FRAME"), "rb");
  const size_t size = fread(frame, 1, sizeof frame, file);
  fclose(file);
  return size;
}

int succeed(void) { return 0; }
int cuDeviceGetCount(int* count) { return *count = 2, 0; }
int cuDeviceGet(int* device, int index) { return *device = index, 0; }
int cuDeviceComputeCapability(int* major, int* minor) { return *major = 8, *minor = 9, 0; }
int cuCtxDestroy_v2(void) { return --contexts, 0; }
int cuCtxCreate_v2(void** context, unsigned flags, int device) {
  (void)flags;
  return *context = &contexts, gpu = device, ++contexts, 0;
}

static int open_session(void* parameters, void** session) {
  (void)parameters;
  if (sessions == setting("NVENC_SESSIONS", 8)) return kOutOfMemory;
  return *session = &sessions, ++sessions, 0;
}

static int close_session(void) { return --sessions, 0; }
static const char* last_error(void) { return ""; }
static int count_codecs(void* session, uint32_t* count) { return (void)session, *count = 2, 0; }
static int list_codecs(void* session, void* codecs) {
  return (void)session, memcpy(codecs, kCodecs, sizeof kCodecs), 0;
}

static int capability(void* session, Guid codec, void* query, int* value) {
  const int which = FIELD(int, query, 4);
  *value = which == kWidth || which == kHeight ? 4096 : 1;
  if (which == kFields || which >= kFirstCapabilityOfApi12) *value = 0;
  if (which == kTenBits) *value = codec.words[0] != kCodecs[0][0];
  return (void)session, 0;
}

static int initialise(void) {
  FILE* log = fopen(getenv("NVENC_LOG"), "a");
  fprintf(log, "gpu=%d sessions=%d contexts=%d\n", gpu, sessions, contexts);
  return fclose(log);
}

static int create_input(void* session, void* p) { return FIELD(void*, p, 24) = session, 0; }
static int create_output(void* session, void* p) {
  return (void)session, FIELD(void*, p, 16) = calloc(1, sizeof(int64_t)), 0;
}

static int lock_input(void* session, void* p) {
  return (void)session, FIELD(void*, p, 16) = pixels, FIELD(uint32_t, p, 24) = kPitch, 0;
}

static int encode(void* session, void* p) {
  if (!(FIELD(uint32_t, p, 16) & kEndOfStream)) *FIELD(int64_t*, p, 48) = FIELD(int64_t, p, 24);
  return (void)session, 0;
}

static int lock_output(void* session, void* p) {
  FIELD(uint32_t, p, 36) = read_frame();
  FIELD(int64_t, p, 40) = *FIELD(int64_t*, p, 8);
  FIELD(void*, p, 56) = frame;
  FIELD(int, p, 64) = kKeyframe;
  return (void)session, 0;
}

static int headers(void* session, void* p) {
  read_frame();
  memcpy(FIELD(void*, p, 16), frame, *FIELD(uint32_t*, p, 24) = setting("NVENC_HEADER_BYTES", 0));
  return (void)session, 0;
}

int NvEncodeAPIGetMaxSupportedVersion(uint32_t* version) {
  return *version = setting("NVENC_API", 99) << 4, 0;
}

int NvEncodeAPICreateInstance(void* list) {
  void** functions = &FIELD(void*, list, 8);
  for (int index = 0; index < 43; ++index) functions[index] = succeed;
  functions[1] = count_codecs;
  functions[4] = list_codecs;
  functions[7] = capability;
  functions[11] = initialise;
  functions[12] = create_input;
  functions[14] = create_output;
  functions[16] = encode;
  functions[17] = lock_output;
  functions[19] = lock_input;
  functions[22] = headers;
  functions[27] = close_session;
  functions[29] = open_session;
  functions[37] = last_error;
  return 0;
}
