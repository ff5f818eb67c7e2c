/* second_release MODEL: built with the second release's header, whose options were shorter. */

#include <mtu/mtu.h>
#include <stdio.h>

int main(int count, char** arguments) {
  static unsigned char pixels[22 * 18 * 3];
  const mtu_frame frame = {.data = pixels, .width = 22, .height = 18, .type = MTU_UINT8};
  /* What follows the options would be refused, if the library took it for its newer members. */
  struct {
    mtu_session_options options;
    int beyond[2];
  } given = {MTU_SESSION_OPTIONS_INIT, {-1, -1}};
  mtu_engine* engine;
  mtu_session* session;
  int ready;
  given.options.layout = MTU_BGR, given.options.scale = 0.5, given.options.strength = 1.5;
  if (count != 2 || mtu_engine_open(arguments[1], NULL, &engine)) return 1;
  if (mtu_session_open_with(engine, &given.options, &session)) return 1;
  while (fread(pixels, sizeof pixels, 1, stdin)) {
    if (mtu_session_push(session, &frame, &frame, &ready)) return 1;
    if (ready) fwrite(pixels, sizeof pixels, 1, stdout);
  }
  while (!mtu_session_flush(session, &frame, &ready) && ready) {
    fwrite(pixels, sizeof pixels, 1, stdout);
  }
  mtu_session_close(session);
  mtu_engine_close(engine);
  return 0;
}
