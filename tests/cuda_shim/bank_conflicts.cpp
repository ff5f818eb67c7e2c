// Counts shared memory's bank conflicts. The kernels are compiled with -fsanitize=thread, for its
// call before each access, and linked with this in the sanitizer's place. At exit it prints the
// passes that the accesses take, and the passes that they would take with no conflict.

#include <link.h>

#include <cstdio>
#include <map>
#include <set>
#include <tuple>

#include "cuda_fp16.h"

namespace {

// Here __shared__ is thread_local, and nothing else is.
bool is_shared(uintptr_t address) {
  static uintptr_t range[2];
  const auto find = [](dl_phdr_info* program, size_t, void*) {
    range[0] = reinterpret_cast<uintptr_t>(program->dlpi_tls_data);
    for (int i = 0; i < program->dlpi_phnum; ++i) {
      if (program->dlpi_phdr[i].p_type == PT_TLS) range[1] = program->dlpi_phdr[i].p_memsz;
    }
    return 1;
  };
  if (!range[0]) dl_iterate_phdr(find, nullptr);
  return address - range[0] < range[1];
}

struct Counter {
  std::map<std::pair<void*, unsigned>, int> turns;  // of each instruction in each thread
  // The words that the lanes of one phase touch: 32 lanes, or as many as make 128 bytes.
  std::map<std::tuple<void*, int, unsigned, unsigned>, std::set<uintptr_t>> phases;

  void add(void* instruction, uintptr_t address, size_t bytes) {
    const unsigned lanes = bytes > 4 ? 128 / bytes : 32, thread = threadIdx.x;
    auto& words = phases[{instruction, turns[{instruction, thread}]++, lanes, thread / lanes}];
    for (uintptr_t word = address / 4; word * 4 < address + bytes; ++word) words.insert(word);
  }

  ~Counter() {
    size_t passes = 0;
    for (const auto& [_, words] : phases) {
      int in_bank[32] = {};
      for (const uintptr_t word : words) ++in_bank[word % 32];
      passes += *std::max_element(in_bank, in_bank + 32);
    }
    std::fprintf(stderr, "%zu %zu\n", passes, phases.size());
  }
} counter;

void note(void* instruction, void* place, size_t bytes) {
  const auto address = reinterpret_cast<uintptr_t>(place);
  if (is_shared(address)) counter.add(instruction, address, bytes);
}

}  // namespace

#define HOOK(name, bytes, ...)                                \
  extern "C" void __tsan_##name(void* place, ##__VA_ARGS__) { \
    note(__builtin_return_address(0), place, bytes);          \
  }
#define HOOKS(bytes)        \
  HOOK(read##bytes, bytes); \
  HOOK(write##bytes, bytes)
HOOKS(1);
HOOKS(2);
HOOKS(4);
HOOKS(8);
HOOKS(16);
HOOK(read_range, bytes, size_t bytes);
HOOK(write_range, bytes, size_t bytes);
extern "C" void __tsan_init() {}
