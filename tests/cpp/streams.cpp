// streams MODEL WIDTH HEIGHT TYPE LAYOUT SCALE: runs stdin's frames through several threads'
// sessions, with padded rows and after a reset, and writes the result if they all agree.

#include <cstring>
#include <future>
#include <iostream>
#include <iterator>
#include <mtu/mtu.hpp>
#include <vector>

namespace {

mtu_session_options options = MTU_SESSION_OPTIONS_INIT;

std::string restore(const mtu::Engine& engine, const std::string& clip, mtu_frame form, int gap) {
  const size_t channels = options.layout < MTU_RGBA ? 3 : 4;
  const size_t row = channels * form.width * form.type, stride = row + gap * form.type;
  std::vector<char> input(stride * (form.height - 1) + row), output(input.size());
  form.row_stride = stride;
  mtu_frame from = form, to = form;
  from.data = input.data(), to.data = output.data();
  mtu::Session session(engine, options);
  for (int i = 0; i < gap; ++i) (void)session.push(from, to);
  session.reset();
  std::string result;
  const auto keep = [&] {
    for (int y = 0; y < form.height; ++y) result.append(&output[y * stride], row);
  };
  for (size_t at = 0; at < clip.size();) {
    for (int y = 0; y < form.height; ++y, at += row)
      std::memcpy(&input[y * stride], &clip[at], row);
    if (session.push(from, to)) keep();
  }
  while (session.flush(to)) keep();
  return result;
}

}  // namespace

int main(int, char** arguments) {
  const mtu::Engine engine(arguments[1]);
  const mtu_frame form{
      nullptr, std::stoi(arguments[2]), std::stoi(arguments[3]), std::stoi(arguments[4]), 0, 0,
      nullptr};
  options.flags = MTU_NO_SCENE_CUTS;
  options.layout = std::stoi(arguments[5]), options.scale = std::stod(arguments[6]);
  const std::string clip(std::istreambuf_iterator<char>(std::cin), {});
  std::vector<std::future<std::string>> threads;
  for (const int gap : {1, 3, 4}) {
    threads.push_back(
        std::async(std::launch::async, [&, gap] { return restore(engine, clip, form, gap); }));
  }
  const std::string alone = restore(engine, clip, form, 0);
  for (auto& thread : threads) {
    if (thread.get() != alone) return 1;
  }
  std::cout << alone;
}
