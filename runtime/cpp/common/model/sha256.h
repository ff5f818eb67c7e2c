// SHA-256, as in FIPS 180-4. It is written out here so that the C library depends on nothing.
#pragma once

#include <array>
#include <cstdint>
#include <string>
#include <string_view>

namespace mtu {

class Sha256 {
 public:
  Sha256();
  void add(std::string_view bytes);
  // Returns the digest in lower-case hexadecimal. Nothing may be added afterwards.
  std::string finish();

 private:
  static constexpr size_t kBlockBytes = 64;

  void compress();

  std::array<uint32_t, 8> state_;
  unsigned char block_[kBlockBytes];
  uint64_t length_ = 0;
};

}  // namespace mtu
