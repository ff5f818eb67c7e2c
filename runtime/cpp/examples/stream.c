#include <mtu/mtu.h>
#include <stdio.h>

int main(void) {
  static unsigned char pixels[320 * 180 * 3];
  const mtu_frame frame = {.data = pixels, .width = 320, .height = 180, .type = MTU_UINT8};
  mtu_engine* engine = NULL;
  mtu_session* session = NULL;
  int ready = 0;
  mtu_status status = mtu_engine_open("engine.onnx", NULL, &engine);
  if (!status) status = mtu_session_open(engine, 0, &session);
  while (!status && fread(pixels, sizeof pixels, 1, stdin)) {
    status = mtu_session_push(session, &frame, &frame, &ready);
    if (ready) fwrite(pixels, sizeof pixels, 1, stdout);
  }
  while (!status && !(status = mtu_session_flush(session, &frame, &ready)) && ready) {
    fwrite(pixels, sizeof pixels, 1, stdout);
  }
  if (status) fprintf(stderr, "%s: %s\n", mtu_status_name(status), mtu_last_error());
  mtu_session_close(session);
  mtu_engine_close(engine);
  return status;
}
