// Opens PLAN on GPU 1, with host code set to "allow" or "refuse", and prints the error.

#include <cstdio>
#include <cstring>

#include "mtu/mtu.h"

int main(int, char** arguments) {
  mtu_engine_options options = MTU_ENGINE_OPTIONS_INIT;
  options.gpu = 1;
  options.refuse_host_code = std::strcmp(arguments[2], "allow") != 0;
  mtu_engine* engine;
  if (mtu_engine_open(arguments[1], &options, &engine)) std::puts(mtu_last_error());
  mtu_engine_close(engine);
}
