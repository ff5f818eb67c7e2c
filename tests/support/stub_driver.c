/* A libcuda.so.1 with two GPUs that compute nothing. It is enough for the real TensorRT libraries
 * to start, and it reports each use of a context on stderr. STUB_CUDA sets its version. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { kInvalidContext = 201, kMajor = 75, kMinor = 76 };

static __thread intptr_t contexts[64]; /* a GPU's primary context is its number, plus one */
static __thread int depth;

static int setting(const char* name, int usual) {
  return getenv(name) ? atoi(getenv(name)) : usual;
}

static int report(const char* action, intptr_t gpu) {
  fprintf(stderr, "driver: %s %d\n", action, (int)gpu);
  return 0;
}

int cuInit(unsigned flags) { return flags ? 1 : setting("STUB_INIT", 0); }
int cuDriverGetVersion(int* version) { return *version = setting("STUB_CUDA", 13000), 0; }
int cuDeviceGetCount(int* count) { return *count = 2, 0; }
int cuDeviceGet(int* device, int ordinal) { return *device = ordinal, 0; }

int cuDeviceGetName(char* name, int length, int device) {
  return snprintf(name, length, "Stub %d", device), 0;
}

int cuDeviceGetAttribute(int* value, int attribute, int device) {
  const int capability = setting("STUB_SM", 86);
  *value = attribute == kMajor ? capability / 10 : attribute == kMinor ? capability % 10 : 0;
  return device < 0;
}

int cuDevicePrimaryCtxRetain(intptr_t* context, int device) {
  return *context = device + 1, report("retain", device);
}
int cuDevicePrimaryCtxRelease_v2(int device) { return report("release", device); }

int cuCtxPushCurrent_v2(intptr_t context) {
  return contexts[depth++] = context, report("push", context - 1);
}

int cuCtxPopCurrent_v2(intptr_t* context) {
  if (!depth) return kInvalidContext;
  if (context) *context = contexts[depth - 1];
  return report("pop", contexts[--depth] - 1);
}

int cuCtxGetCurrent(intptr_t* context) { return *context = depth ? contexts[depth - 1] : 0, 0; }

int cuGetProcAddress_v2(const char* name, void** function, int version, uint64_t flags,
                        int* status) {
  (void)version, (void)flags;
  char second[128];
  snprintf(second, sizeof second, "%s_v2", name);
  void* self = dlopen("libcuda.so.1", RTLD_NOW | RTLD_NOLOAD);
  *function = dlsym(self, second) ? dlsym(self, second) : dlsym(self, name);
  if (status) *status = !*function;
  return 0;
}
