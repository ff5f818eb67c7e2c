# JetPack and NVIDIA's Debian packages put the headers in /usr/include/ARCHITECTURE.
find_path(MTU_TENSORRT_INCLUDE NvInferRuntime.h HINTS ${TENSORRT_ROOT}
  PATH_SUFFIXES include include/${CMAKE_LIBRARY_ARCHITECTURE} NO_DEFAULT_PATH NO_CMAKE_FIND_ROOT_PATH)
if(NOT MTU_TENSORRT_INCLUDE)
  message(FATAL_ERROR "TENSORRT_ROOT is '${TENSORRT_ROOT}', which holds no NvInferRuntime.h. "
    "Point it at the TensorRT SDK, or unset it.")
endif()

# Nothing links to TensorRT, and the CUDA runtime is static.
add_library(mtu_tensorrt OBJECT launch.cu plugin.cpp)
target_include_directories(mtu_tensorrt PUBLIC ..)
target_include_directories(mtu_tensorrt SYSTEM PUBLIC ${MTU_TENSORRT_INCLUDE})
target_link_libraries(mtu_tensorrt PUBLIC CUDA::cudart_static ${CMAKE_DL_LIBS})
set(cuda_options -Xptxas=--warn-on-spills,--warn-on-local-memory-usage
  -Xcompiler=-Wall,-Wextra,-Wno-unknown-pragmas)  # the host pass meets the kernels' own
if(MTU_WERROR)
  list(APPEND cuda_options -Werror=all-warnings -Xptxas=--warning-as-error)
endif()
target_compile_options(mtu_tensorrt PRIVATE "$<$<COMPILE_LANGUAGE:CUDA>:${cuda_options}>")

add_library(mtu_tensorrt_plugin SHARED entry.cpp)
target_link_libraries(mtu_tensorrt_plugin PRIVATE mtu_tensorrt)
target_link_options(mtu_tensorrt_plugin PRIVATE LINKER:--exclude-libs,ALL)
install(TARGETS mtu_tensorrt_plugin)
if(SKBUILD)
  add_dependencies(mtu_wheel mtu_tensorrt_plugin)
  install(TARGETS mtu_tensorrt_plugin DESTINATION mtu_runtime COMPONENT python)
endif()
