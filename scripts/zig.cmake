# A CMake toolchain that cross-compiles with Zig's Clang, from `pip install ziglang`. It links the
# C++ library statically. MTU_TARGET, in the environment, is a target such as x86_64-windows-gnu.
set(target "$ENV{MTU_TARGET}")
if(NOT target MATCHES "^([^-]+)-(linux|windows|macos)")
  message(FATAL_ERROR "MTU_TARGET is '${target}'. Set it to a target such as x86_64-windows-gnu.")
endif()
set(system_linux Linux)
set(system_windows Windows)
set(system_macos Darwin)
set(CMAKE_SYSTEM_PROCESSOR ${CMAKE_MATCH_1})
set(CMAKE_SYSTEM_NAME ${system_${CMAKE_MATCH_2}})

find_program(MTU_ZIG python-zig REQUIRED)
set(CMAKE_C_COMPILER ${MTU_ZIG} cc -target ${target})
set(CMAKE_CXX_COMPILER ${MTU_ZIG} c++ -target ${target})
# Zig compiles its C++ library anew for each set of these flags, so CMake's probes get them too.
set(CMAKE_C_FLAGS_INIT "-O3 -g0 -fPIC")
set(CMAKE_CXX_FLAGS_INIT "${CMAKE_C_FLAGS_INIT}")
set(CMAKE_LINK_DEPENDS_USE_LINKER OFF)
