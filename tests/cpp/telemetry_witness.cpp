// Takes the place of libonnxruntime, and tells what the real one would find as it loads.

#include <cstdio>
#include <cstdlib>

__attribute__((constructor)) static void report() {
  const char* value = std::getenv("ORT_DISABLE_TELEMETRY");
  std::puts(value ? value : "unset");
}
