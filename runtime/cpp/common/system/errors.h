// Exceptions as statuses with a message, for both C interfaces: the public one and Python's.
#pragma once

#include <string>

#include "mtu/mtu.hpp"

namespace mtu {

const char* last_error();
mtu_status fail(mtu_status status, const char* message) noexcept;

template <typename Body>
mtu_status guarded(Body body) noexcept {
  try {
    body();
    return MTU_OK;
  } catch (const Error& error) {
    return fail(error.status(), error.what());
  } catch (const std::bad_alloc&) {
    return fail(MTU_OUT_OF_MEMORY, "Out of memory. Use smaller frames or fewer sessions.");
  } catch (const std::exception& error) {
    return fail(MTU_INTERNAL_ERROR, error.what());
  } catch (...) {
    return fail(MTU_INTERNAL_ERROR, "An unknown exception was thrown.");
  }
}

// Whether `text` holds the lower-case `words`, in either case.
bool mentions(std::string text, const char* words);

std::string size_text(long width, long height);

}  // namespace mtu
