// Prints one core's AVX2 multiply-adds a second: the best of twenty short runs.

#include <algorithm>
#include <chrono>
#include <cstdio>

using Vec = float __attribute__((vector_size(32)));

int main() {
  constexpr int kChains = 12, kRounds = 10'000'000;
  double best = 0;
  for (int attempt = 0; attempt < 20; ++attempt) {
    const auto began = std::chrono::steady_clock::now();
    Vec sums[kChains] = {};
    for (int round = 0; round < kRounds; ++round) {
#pragma GCC unroll 12
      for (Vec& sum : sums) asm volatile("vfmadd231ps %1, %1, %0" : "+x"(sum) : "x"(Vec{}));
    }
    const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - began;
    best = std::max(best, 8. * kChains * kRounds / taken.count());
  }
  std::printf("%f\n", best);
}
