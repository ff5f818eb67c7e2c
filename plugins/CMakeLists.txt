# The ONNX Runtime operators, linked into both the Python package and the C library.
add_library(mtu_operators OBJECT
  cpu/kernels.cpp cpu/vector/avx2.cpp cpu/vector/avx512.cpp cpu/vector/baseline.cpp cpu/warp.cpp
  onnxruntime/convolution_operators.cpp onnxruntime/fused_operators.cpp onnxruntime/kernel.cpp
  onnxruntime/layers.cpp onnxruntime/matching_operators.cpp onnxruntime/registry.cpp)
target_include_directories(mtu_operators PUBLIC .)
target_compile_options(mtu_operators PUBLIC -ffp-contract=fast -fno-math-errno)

add_library(mtu_native MODULE onnxruntime/entry.cpp training/exports.cpp)
target_link_libraries(mtu_native PRIVATE mtu_operators)

if(SKBUILD)
  add_custom_target(mtu_wheel DEPENDS mtu_native)
  install(TARGETS mtu_native DESTINATION mtu_runtime COMPONENT python)
  # NVRTC compiles the GPU's kernels from these sources on the user's machine.
  install(DIRECTORY cuda DESTINATION mtu_runtime COMPONENT python)
  install(DIRECTORY shared DESTINATION mtu_runtime/cuda COMPONENT python)
endif()

if(TENSORRT_ROOT)
  add_subdirectory(tensorrt)
endif()
