#include <cstdio>
#include <mtu/mtu.hpp>
#include <vector>

int main() {
  mtu::Engine engine("engine.onnx");
  mtu::Session session(engine);
  std::vector<std::uint8_t> pixels(320 * 180 * 3);
  const mtu_frame frame = mtu::frame(pixels.data(), 320, 180);
  while (std::fread(pixels.data(), pixels.size(), 1, stdin)) {
    if (session.push(frame, frame)) std::fwrite(pixels.data(), pixels.size(), 1, stdout);
  }
  while (session.flush(frame)) std::fwrite(pixels.data(), pixels.size(), 1, stdout);
}
