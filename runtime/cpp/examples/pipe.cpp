// mtu-pipe: deblurs raw RGB24 frames from stdin to stdout.

#include <cstdio>
#include <mtu/mtu.hpp>
#include <vector>

#include "common/system/platform.h"

namespace {

constexpr int kLongestSide = 8192;

int fail(const std::string& message) {
  std::fprintf(stderr, "error: %s\n", message.c_str());
  return 1;
}

int deblur(const char* model, int width, int height, unsigned flags) {
  const mtu::Engine engine(model);
  if (!engine.notice().empty()) std::fprintf(stderr, "warning: %s\n", engine.notice().c_str());
  mtu::Session session(engine, flags);
  std::vector<std::uint8_t> pixels(std::size_t{3} * width * height);
  const mtu_frame frame = mtu::frame(pixels.data(), width, height);
  const auto write = [&] {
    if (std::fwrite(pixels.data(), pixels.size(), 1, stdout) != 1 || std::fflush(stdout)) {
      throw std::runtime_error(
          "Cannot write to stdout. Check the disk, or the program that reads it.");
    }
  };
  std::size_t got;
  while ((got = std::fread(pixels.data(), 1, pixels.size(), stdin)) == pixels.size()) {
    if (session.push(frame, frame)) write();
  }
  while (session.flush(frame)) write();
  return got || std::ferror(stdin)
             ? fail("The input ends inside a frame. Check its size, and that it is RGB24.")
             : 0;
}

}  // namespace

int main(int count, char** given) {
  const std::vector<std::string> arguments = mtu::platform::start_program(count, given);
  count = arguments.size();
  if (count == 2 && arguments[1] == "--version") {
    return std::printf("mtu-deblur %s\n", mtu_version()) < 0;
  }
  const bool no_cuts = count == 4 && arguments[3] == "--no-scene-cuts";
  int width = 0, height = 0;
  char extra;
  if (count != 3 + no_cuts ||
      std::sscanf(arguments[2].c_str(), "%9dx%9d%c", &width, &height, &extra) != 2) {
    std::fputs("usage: mtu-pipe MODEL WxH [--no-scene-cuts] < frames.rgb > restored.rgb\n", stderr);
    return 2;
  }
  if (width < 1 || height < 1 || width > kLongestSide || height > kLongestSide) {
    return fail("Each side must be from 1 to 8192 pixels. Scale or crop the frames.");
  }
  try {
    return deblur(arguments[1].c_str(), width, height, no_cuts ? MTU_NO_SCENE_CUTS : 0);
  } catch (const std::exception& error) {
    return fail(error.what());
  }
}
