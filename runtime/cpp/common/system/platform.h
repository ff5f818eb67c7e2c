// What Linux, macOS and Windows each do in their own way. All text is UTF-8 on Windows.
#pragma once

#include <cstdint>
#include <filesystem>
#include <optional>
#include <string>
#include <vector>

namespace mtu::platform {

std::filesystem::path path_of(const std::string& name);

// Returns an empty string if the variable is not set.
std::string variable(const char* name);
void set_variable_if_unset(const char* name, const char* value);

// The file names to try for a shared library, the plainest last.
std::vector<std::string> library_names(const std::string& stem, int version);
// Loads the library for good. On failure it returns null and sets `reason`.
void* load_symbol(const std::string& library, const char* symbol, std::string& reason);

// The file that holds this code, or nothing if the system does not tell.
std::filesystem::path own_library();
// The absolute folders in a variable such as PATH.
std::vector<std::filesystem::path> folders_in(const char* name);

int online_cores();
// Counts the cores that the process's affinity allows.
int allowed_cores();
// Only Windows answers. Linux tells this in /proc instead, and macOS has no such figure.
std::optional<int64_t> available_memory();
std::optional<int64_t> address_space_limit();

void around_fork(void (*before)(), void (*after)());

// For a program's main(): makes stdin and stdout binary, and returns the arguments.
std::vector<std::string> start_program(int count, char** arguments);

}  // namespace mtu::platform
