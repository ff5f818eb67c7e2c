#include "sha256.h"

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <cstring>

namespace mtu {
namespace {

constexpr int kRounds = 64;

// The standard's constants are the first 32 bits after the point of roots of the first primes.
template <size_t Count>
std::array<uint32_t, Count> fractions_of_roots(int degree) {
  std::array<uint32_t, Count> fractions;
  for (size_t found = 0, number = 2; found < Count; ++number) {
    size_t divisor = 2;
    while (number % divisor) ++divisor;
    if (divisor < number) continue;
    const double root = std::pow(static_cast<double>(number), 1.0 / degree);
    fractions[found++] = static_cast<uint32_t>(std::ldexp(root - std::floor(root), 32));
  }
  return fractions;
}

const std::array<uint32_t, kRounds> kRoundConstants = fractions_of_roots<kRounds>(3);

uint32_t rotated(uint32_t word, int bits) { return word >> bits | word << (32 - bits); }

}  // namespace

Sha256::Sha256() : state_(fractions_of_roots<8>(2)) {}

void Sha256::add(std::string_view bytes) {
  while (!bytes.empty()) {
    const size_t held = length_ % kBlockBytes, taken = std::min(kBlockBytes - held, bytes.size());
    std::memcpy(block_ + held, bytes.data(), taken);
    bytes.remove_prefix(taken);
    length_ += taken;
    if (held + taken == kBlockBytes) compress();
  }
}

std::string Sha256::finish() {
  const uint64_t bits = length_ * 8;
  std::string padding = "\x80";
  while ((length_ + padding.size() + sizeof bits) % kBlockBytes) padding += '\0';
  for (int shift = 56; shift >= 0; shift -= 8) padding += static_cast<char>(bits >> shift);
  add(padding);
  std::string digest;
  for (const uint32_t word : state_) {
    char digits[9];
    std::snprintf(digits, sizeof digits, "%08x", static_cast<unsigned>(word));
    digest += digits;
  }
  return digest;
}

// The letters are the standard's own.
void Sha256::compress() {
  uint32_t w[kRounds] = {};
  for (size_t i = 0; i < kBlockBytes; ++i) w[i / 4] = w[i / 4] << 8 | block_[i];
  for (int t = 16; t < kRounds; ++t) {
    const uint32_t x = w[t - 15], y = w[t - 2];
    w[t] = w[t - 16] + (rotated(x, 7) ^ rotated(x, 18) ^ x >> 3) + w[t - 7] +
           (rotated(y, 17) ^ rotated(y, 19) ^ y >> 10);
  }
  std::array<uint32_t, 8> words = state_;
  for (int t = 0; t < kRounds; ++t) {
    const auto [a, b, c, d, e, f, g, h] = words;
    const uint32_t t1 = h + (rotated(e, 6) ^ rotated(e, 11) ^ rotated(e, 25)) +
                        ((e & f) ^ (~e & g)) + kRoundConstants[t] + w[t];
    const uint32_t t2 =
        (rotated(a, 2) ^ rotated(a, 13) ^ rotated(a, 22)) + ((a & b) ^ (a & c) ^ (b & c));
    words = {t1 + t2, a, b, c, d + t1, e, f, g};
  }
  for (size_t i = 0; i < words.size(); ++i) state_[i] += words[i];
}

}  // namespace mtu
