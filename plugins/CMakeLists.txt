# The ONNX Runtime operators, linked into both the Python package and the C library.
add_library(mtu_operators OBJECT
  cpu/half.cpp cpu/match.cpp cpu/warp.cpp
  onnxruntime/kernel.cpp onnxruntime/matching_operators.cpp onnxruntime/registry.cpp)
target_include_directories(mtu_operators PUBLIC .)
target_compile_options(mtu_operators PUBLIC -ffp-contract=fast -fno-math-errno)

add_library(mtu_native MODULE onnxruntime/entry.cpp)
target_link_libraries(mtu_native PRIVATE mtu_operators)

if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  target_sources(mtu_operators PRIVATE
    cpu/direct.cpp cpu/layout.cpp cpu/packed_matrix.cpp cpu/winograd.cpp
    onnxruntime/convolution_operators.cpp onnxruntime/layer_weights.cpp)
  target_sources(mtu_native PRIVATE training/exports.cpp training/weight_gradient.cpp)
endif()

if(SKBUILD)
  add_custom_target(mtu_wheel DEPENDS mtu_native)
  install(TARGETS mtu_native DESTINATION mtu_runtime COMPONENT python)
  install(DIRECTORY cuda DESTINATION mtu_runtime COMPONENT python)  # for NVRTC
endif()

if(TENSORRT_ROOT)
  add_subdirectory(tensorrt)
endif()
