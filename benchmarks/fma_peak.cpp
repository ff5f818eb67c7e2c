// Prints one core's multiply-adds a second, on vectors of LANES floats: the best of twenty runs.

#include <algorithm>
#include <chrono>
#include <cstdio>

using Vec = float __attribute__((vector_size(4 * LANES)));

int main() {
  constexpr int kChains = 12, kRounds = 5'000'000;
  double best = 0;
  for (int attempt = 0; attempt < 20; ++attempt) {
    const auto began = std::chrono::steady_clock::now();
    Vec sums[kChains] = {};
    for (int round = 0; round < kRounds; ++round) {
#pragma GCC unroll 12
      for (Vec& sum : sums) asm volatile("vfmadd231ps %1, %1, %0" : "+x"(sum) : "x"(Vec{}));
    }
    const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - began;
    best = std::max(best, 1. * LANES * kChains * kRounds / taken.count());
  }
  std::printf("%f\n", best);
}
