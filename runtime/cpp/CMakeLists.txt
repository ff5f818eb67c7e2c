# Frame conversion and scene cuts: one implementation for both languages. Without contraction it
# rounds alike on every CPU.
add_library(mtu_common OBJECT common/host_frames.cpp common/likeness.cpp common/scene_cuts.cpp)
target_include_directories(mtu_common PUBLIC . ${PROJECT_SOURCE_DIR}/plugins)
target_compile_options(mtu_common PRIVATE -ffp-contract=off -fno-math-errno -fno-trapping-math)

target_sources(mtu_native PRIVATE python/colour.cpp python/exports.cpp)
target_link_libraries(mtu_native PRIVATE mtu_common)
