/* first_release MODEL: uses every function and member of the first release's header, on 16-bit
 * frames of 22x18 from stdin. */

#include <mtu/mtu.h>
#include <stdio.h>
#include <string.h>

int main(int count, char** arguments) {
  static unsigned short pixels[18][22][3];
  const mtu_frame frame = {pixels, 22, 18, MTU_UINT16, sizeof pixels[0], 0, NULL};
  mtu_engine_options options = MTU_ENGINE_OPTIONS_INIT;
  mtu_engine* engine;
  mtu_session* session;
  int ready;
  options.threads = 2, options.no_native = 1, options.refuse_host_code = 1;
  if (mtu_engine_open("missing.onnx", &options, &engine) != MTU_BAD_MODEL) return 1;
  if (!strstr(mtu_last_error(), "missing.onnx")) return 2;
  if (strcmp(mtu_status_name(MTU_OUT_OF_MEMORY), "MTU_OUT_OF_MEMORY")) return 3;
  if (count != 2 || mtu_engine_open(arguments[1], &options, &engine)) return 4;
  if (mtu_session_open(engine, MTU_NO_SCENE_CUTS, &session)) return 5;
  if (mtu_session_push(session, &frame, &frame, &ready) || mtu_session_reset(session)) return 6;
  while (fread(pixels, sizeof pixels, 1, stdin)) {
    if (mtu_session_push(session, &frame, &frame, &ready)) return 7;
    if (ready) fwrite(pixels, sizeof pixels, 1, stdout);
  }
  while (!mtu_session_flush(session, &frame, &ready) && ready)
    fwrite(pixels, sizeof pixels, 1, stdout);
  mtu_session_close(session);
  mtu_engine_close(engine);
  return 0;
}
