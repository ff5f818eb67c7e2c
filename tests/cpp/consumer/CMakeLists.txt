# A separate project that uses the installed library.
cmake_minimum_required(VERSION 3.20)
project(consumer CXX)
find_package(mtu 0.1 REQUIRED)
add_executable(stream ${EXAMPLE})
target_link_libraries(stream PRIVATE mtu::mtu)
