// Runs a kernel's threads as fibres. Each goes as far as it may before the next starts, in rising
// or in falling order, so a missing barrier gives a wrong result in one order or the other.

#include <sanitizer/asan_interface.h>
#include <sanitizer/common_interface_defs.h>
#include <ucontext.h>

#include <cassert>
#include <cstring>
#include <functional>
#include <vector>

#include "cuda_fp16.h"
// The kernels need the shim above, as nvcc would have supplied CUDA before them.
#include "cuda/kernels.cu"
#include "cuda/launches.h"
#include "tensor_cores.h"

Index3 threadIdx, blockIdx, blockDim;

namespace {

enum class State { kReady, kAtWarpBarrier, kAtBlockBarrier, kDone };

struct Fibre {
  ucontext_t context;
  State state;
  std::vector<char> stack = std::vector<char>(32 << 10);
};

std::vector<Fibre> fibres;
ucontext_t scheduler;
std::function<void()> kernel;
const void* scheduler_stack;
size_t scheduler_stack_size;

void leave([[maybe_unused]] void** saved, [[maybe_unused]] const void* stack,
           [[maybe_unused]] size_t size) {
#ifdef __SANITIZE_ADDRESS__
  __sanitizer_start_switch_fiber(saved, stack, size);
#endif
}

void arrive([[maybe_unused]] void* saved, [[maybe_unused]] bool in_fibre) {
#ifdef __SANITIZE_ADDRESS__
  __sanitizer_finish_switch_fiber(saved, in_fibre ? &scheduler_stack : nullptr,
                                  in_fibre ? &scheduler_stack_size : nullptr);
#endif
}

// swapcontext would do, but the sanitizer's version of it clears a whole stack's shadow each time.
void switch_to(ucontext_t& from, const ucontext_t& to) {
  volatile bool left = false;
  getcontext(&from);
  if (left) return;
  left = true;
  setcontext(&to);
}

void pause_at(State state) {
  Fibre& self = fibres.at(threadIdx.x);
  self.state = state;
  void* saved = nullptr;
  leave(state == State::kDone ? nullptr : &saved, scheduler_stack, scheduler_stack_size);
  switch_to(self.context, scheduler);
  arrive(saved, true);
}

void start() {
  arrive(nullptr, true);
  kernel();
  pause_at(State::kDone);
}

void prepare(Fibre& fibre) {
  fibre.state = State::kReady;
  // The last thread on this stack never returned, so its frames are still marked.
  ASAN_UNPOISON_MEMORY_REGION(fibre.stack.data(), fibre.stack.size());
  getcontext(&fibre.context);
  fibre.context.uc_stack = {fibre.stack.data(), 0, fibre.stack.size()};
  makecontext(&fibre.context, start, 0);
}

// Whether these threads all wait at this barrier. If so, they may go on.
bool release(int first, int count, State barrier) {
  const auto begin = fibres.begin() + first, end = begin + count;
  if (!std::all_of(begin, end, [&](const Fibre& f) { return f.state == barrier; })) return false;
  std::for_each(begin, end, [](Fibre& fibre) { fibre.state = State::kReady; });
  return true;
}

void run_block(bool backwards) {
  const int threads = blockDim.x, warps = threads / 32;
  fibres.resize(threads);
  for (Fibre& fibre : fibres) prepare(fibre);
  do {
    for (int turn = 0; turn < warps; ++turn) {
      const int first = 32 * (backwards ? warps - 1 - turn : turn);
      do {
        for (int lane = 0; lane < 32; ++lane) {
          threadIdx.x = first + (backwards ? 31 - lane : lane);
          Fibre& fibre = fibres[threadIdx.x];
          void* saved = nullptr;
          leave(&saved, fibre.stack.data(), fibre.stack.size());
          switch_to(scheduler, fibre.context);
          arrive(saved, false);
        }
      } while (release(first, 32, State::kAtWarpBarrier));
    }
    finish_products();
  } while (release(0, threads, State::kAtBlockBarrier));
  const bool no_thread_is_stuck = release(0, threads, State::kDone);
  assert(no_thread_is_stuck);
}

}  // namespace

void __syncthreads() { pause_at(State::kAtBlockBarrier); }
void __syncwarp() { pause_at(State::kAtWarpBarrier); }

extern "C" void shim_launch(const mtu::cuda::Launch* launch, void* argument, int backwards) {
  kernel = nullptr;
#define CHOOSE(name, Type)                 \
  if (!std::strcmp(launch->kernel, #name)) \
    kernel = [=] { mtu_kernel_##name(*static_cast<Type*>(argument)); };
#define CHOOSE_MATCHING(name) CHOOSE(name, mtu::cuda::Operands)
#define CHOOSE_FRAME(name) CHOOSE(name, mtu::FrameJob)
  MTU_MATCHING_KERNELS(CHOOSE_MATCHING)
  MTU_FRAME_KERNELS(CHOOSE_FRAME)
  assert(kernel && launch->block <= 1024 && launch->grid[1] < 65536 && launch->grid[2] < 65536);
  const bool has_barriers = !std::strncmp(launch->kernel, "match", 5);
  blockDim = {launch->block, 1, 1};
  for (blockIdx.z = 0; blockIdx.z < launch->grid[2]; ++blockIdx.z) {
    for (blockIdx.y = 0; blockIdx.y < launch->grid[1]; ++blockIdx.y) {
      for (blockIdx.x = 0; blockIdx.x < launch->grid[0]; ++blockIdx.x) {
        if (has_barriers) run_block(backwards);
        for (threadIdx.x = 0; threadIdx.x < blockDim.x && !has_barriers; ++threadIdx.x) kernel();
      }
    }
  }
}
