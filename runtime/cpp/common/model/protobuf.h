// Reading and writing the fields of a protobuf message. We must look into a file before ONNX
// Runtime loads it, and this little is no reason to make the library's users install protobuf.
#pragma once

#include <cstdint>
#include <map>
#include <stdexcept>
#include <string>
#include <string_view>

namespace mtu::protobuf {

struct Malformed : std::exception {};

inline void require(bool holds) {
  if (!holds) throw Malformed();
}

struct Field {
  uint64_t number, integer = 0;
  std::string_view bytes{};  // of a string or a message
  std::string_view whole{};  // with its tag, as it was stored
};

inline uint64_t take_integer(std::string_view& rest) {
  uint64_t value = 0;
  for (int shift = 0; shift < 64 && !rest.empty(); shift += 7) {
    const unsigned char byte = rest.front();
    rest.remove_prefix(1);
    value |= uint64_t{byte & 127u} << shift;
    if (byte < 128) return value;
  }
  throw Malformed();
}

inline Field take_field(std::string_view& rest) {
  enum { kInteger = 0, kEightBytes = 1, kCounted = 2, kFourBytes = 5 };
  const std::string_view before = rest;
  const uint64_t tag = take_integer(rest);
  Field field{tag >> 3};
  uint64_t size = 0;
  switch (tag & 7) {
    case kInteger:
      field.integer = take_integer(rest);
      break;
    case kEightBytes:
      size = 8;
      break;
    case kCounted:
      size = take_integer(rest);
      break;
    case kFourBytes:
      size = 4;
      break;
    default:
      throw Malformed();
  }
  if (!field.number || size > rest.size()) throw Malformed();
  field.bytes = rest.substr(0, size);
  rest.remove_prefix(size);
  field.whole = before.substr(0, before.size() - rest.size());
  return field;
}

template <typename Visit>
void for_fields(std::string_view message, Visit visit) {
  while (!message.empty()) visit(take_field(message));
}

// An absent field is empty and zero.
inline Field find(std::string_view message, uint64_t number) {
  Field found{number};
  for_fields(message, [&](const Field& field) { found = field.number == number ? field : found; });
  return found;
}

using StringMap = std::map<std::string_view, std::string>;

// Collects a repeated field of messages that each hold a key and then a value.
inline StringMap string_map(std::string_view message, uint64_t number) {
  StringMap map;
  for_fields(message, [&](const Field& field) {
    if (field.number == number) map[find(field.bytes, 1).bytes] = find(field.bytes, 2).bytes;
  });
  return map;
}

inline void append_message(std::string& to, uint64_t number, std::string_view message) {
  for (uint64_t value : {number << 3 | 2, uint64_t{message.size()}}) {
    for (; value > 127; value >>= 7) to += static_cast<char>(value | 128);
    to += static_cast<char>(value);
  }
  to += message;
}

}  // namespace mtu::protobuf
