#include "platform.h"

#include <algorithm>
#include <bitset>
#include <cstdio>
#include <cstdlib>

#ifdef _WIN32
#ifndef NOMINMAX
#define NOMINMAX
#endif
#include <fcntl.h>
#include <io.h>
#include <windows.h>
#else
#include <dlfcn.h>
#include <pthread.h>
#include <sched.h>
#include <sys/resource.h>
#include <unistd.h>
#endif

namespace mtu::platform {

#ifdef _WIN32

namespace {

constexpr char kListSeparator = ';';

std::wstring wide(const std::string& text) {
  std::wstring result(text.size(), 0);
  result.resize(
      MultiByteToWideChar(CP_UTF8, 0, text.data(), text.size(), result.data(), result.size()));
  return result;
}

std::string narrow(const std::wstring& text) {
  std::string result(3 * text.size(), 0);
  result.resize(WideCharToMultiByte(CP_UTF8, 0, text.data(), text.size(), result.data(),
                                    result.size(), nullptr, nullptr));
  return result;
}

}  // namespace

std::filesystem::path path_of(const std::string& name) { return wide(name); }

std::string variable(const char* name) {
  std::wstring value(32768, 0);  // the longest that Windows allows
  value.resize(GetEnvironmentVariableW(wide(name).c_str(), value.data(), value.size()));
  return narrow(value);
}

void set_variable_if_unset(const char* name, const char* value) {
  if (variable(name).empty()) _putenv_s(name, value);  // in the C runtime's copy too
}

std::vector<std::string> library_names(const std::string& stem, int) { return {stem + ".dll"}; }

void* load_symbol(const std::string& library, const char* symbol, std::string& reason) {
  std::filesystem::path path = path_of(library);
  // With a whole path and this flag, what the library needs is sought beside it.
  const DWORD flags = path.has_parent_path() ? LOAD_WITH_ALTERED_SEARCH_PATH : 0;
  if (flags) path = std::filesystem::absolute(path).make_preferred();
  const HMODULE module = LoadLibraryExW(path.c_str(), nullptr, flags);
  const FARPROC found = module ? GetProcAddress(module, symbol) : nullptr;
  if (!found) {
    const DWORD code = GetLastError();
    reason = library + ": Windows error " + std::to_string(code);
  }
  return reinterpret_cast<void*>(found);
}

std::filesystem::path own_library() {
  constexpr DWORD kFlags =
      GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS | GET_MODULE_HANDLE_EX_FLAG_UNCHANGED_REFCOUNT;
  HMODULE module;
  if (!GetModuleHandleExW(kFlags, reinterpret_cast<LPCWSTR>(&kListSeparator), &module)) return {};
  std::wstring name(32768, 0);
  name.resize(GetModuleFileNameW(module, name.data(), name.size()));
  return name;
}

int online_cores() { return std::max<int>(GetActiveProcessorCount(ALL_PROCESSOR_GROUPS), 1); }

int allowed_cores() {
  DWORD_PTR own, all;  // these cover at most 64 cores, so a full mask means no limit
  const bool limited = GetProcessAffinityMask(GetCurrentProcess(), &own, &all) && own && own != all;
  return limited ? static_cast<int>(std::bitset<64>(own).count()) : online_cores();
}

std::optional<int64_t> available_memory() {
  MEMORYSTATUSEX status{};
  status.dwLength = sizeof status;
  if (!GlobalMemoryStatusEx(&status)) return std::nullopt;
  return std::min(status.ullAvailPhys, status.ullAvailPageFile);
}

std::optional<int64_t> address_space_limit() { return std::nullopt; }

void around_fork(void (*)(), void (*)()) {}

std::vector<std::string> start_program(int count, char**) {
  _setmode(_fileno(stdin), _O_BINARY);
  _setmode(_fileno(stdout), _O_BINARY);
  // main() gets the arguments in a code page that lacks most letters.
  wchar_t** given = CommandLineToArgvW(GetCommandLineW(), &count);
  std::vector<std::string> arguments;
  for (int i = 0; given && i < count; ++i) arguments.push_back(narrow(given[i]));
  LocalFree(given);
  return arguments;
}

#else

constexpr char kListSeparator = ':';

std::filesystem::path path_of(const std::string& name) { return name; }

std::string variable(const char* name) {
  const char* value = std::getenv(name);
  return value ? value : "";
}

void set_variable_if_unset(const char* name, const char* value) { setenv(name, value, 0); }

std::vector<std::string> library_names(const std::string& stem, int version) {
  const std::string name = "lib" + stem, number = std::to_string(version);
#ifdef __APPLE__
  return {name + "." + number + ".dylib", name + ".dylib"};
#else
  return {name + ".so." + number, name + ".so"};
#endif
}

void* load_symbol(const std::string& library, const char* symbol, std::string& reason) {
  void* handle = dlopen(library.c_str(), RTLD_NOW | RTLD_LOCAL);
  void* found = handle ? dlsym(handle, symbol) : nullptr;
  if (!found) reason = dlerror();
  return found;
}

std::filesystem::path own_library() {
  Dl_info found;
  return dladdr(&kListSeparator, &found) && found.dli_fname ? found.dli_fname : "";
}

int online_cores() { return std::max<int>(sysconf(_SC_NPROCESSORS_ONLN), 1); }

int allowed_cores() {
#ifdef __linux__
  cpu_set_t allowed[8];  // the kernel refuses a mask too small for its CPUs
  if (!sched_getaffinity(0, sizeof allowed, allowed)) return CPU_COUNT_S(sizeof allowed, allowed);
#endif
  return online_cores();
}

std::optional<int64_t> available_memory() { return std::nullopt; }

std::optional<int64_t> address_space_limit() {
  rlimit space;
  if (getrlimit(RLIMIT_AS, &space) || space.rlim_cur >= INT64_MAX) return std::nullopt;
  return space.rlim_cur;
}

void around_fork(void (*before)(), void (*after)()) { pthread_atfork(before, after, after); }

std::vector<std::string> start_program(int count, char** arguments) {
  return {arguments, arguments + count};
}

#endif

std::vector<std::filesystem::path> folders_in(const char* name) {
  const std::string list = variable(name);
  std::vector<std::filesystem::path> folders;
  for (size_t start = 0, end; start < list.size(); start = end + 1) {
    end = std::min(list.find(kListSeparator, start), list.size());
    const std::filesystem::path folder = path_of(list.substr(start, end - start));
    if (folder.is_absolute()) folders.push_back(folder);
  }
  return folders;
}

}  // namespace mtu::platform
