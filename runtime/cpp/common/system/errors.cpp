#include "errors.h"

#include <cctype>
#include <cstdio>

namespace mtu {
namespace {

thread_local char last_message[4096];

}  // namespace

const char* last_error() { return last_message; }

mtu_status fail(mtu_status status, const char* message) noexcept {
  std::snprintf(last_message, sizeof last_message, "%s", message);
  return status;
}

bool mentions(std::string text, const char* words) {
  for (char& letter : text) letter = std::tolower(static_cast<unsigned char>(letter));
  return text.find(words) != text.npos;
}

std::string size_text(long width, long height) {
  return std::to_string(width) + "x" + std::to_string(height);
}

}  // namespace mtu
