find_package(Threads REQUIRED)
add_library(mtu_platform OBJECT common/system/platform.cpp)
target_include_directories(mtu_platform INTERFACE .)
target_link_libraries(mtu_platform PUBLIC Threads::Threads ${CMAKE_DL_LIBS})

# What Python and C++ share. Multiplies and adds are not fused, so it rounds alike on every CPU.
add_library(mtu_common OBJECT
  common/frames/clip_window.cpp common/frames/conversion.cpp common/frames/host_frames.cpp
  common/frames/likeness.cpp common/frames/sample_range.cpp common/frames/scene_cuts.cpp
  common/frames/stillness.cpp
  common/model/external_data.cpp common/model/fusion.cpp common/model/model_format.cpp
  common/model/onnx_model.cpp common/model/sha256.cpp common/model/stored_weights.cpp
  common/pictures/colour.cpp common/pictures/pixels.cpp
  common/system/errors.cpp common/system/machine.cpp common/system/memory_budget.cpp)
target_include_directories(mtu_common PUBLIC . include ${PROJECT_SOURCE_DIR}/plugins)
target_link_libraries(mtu_common PUBLIC Threads::Threads)
target_compile_options(mtu_common PRIVATE -ffp-contract=off -fno-math-errno -fno-trapping-math)
# This one file is half as fast again with them fused, and then differs by one level in 65535.
set_source_files_properties(common/pictures/colour.cpp PROPERTIES COMPILE_OPTIONS -ffp-contract=fast)

target_sources(mtu_native PRIVATE python/exports.cpp python/plan_exports.cpp)
target_link_libraries(mtu_native PRIVATE mtu_common mtu_platform)

add_library(mtu SHARED library/api.cpp library/layouts.cpp library/onnx_backend.cpp
  library/onnx_runner.cpp library/onnxruntime_of_pip.cpp library/session.cpp)
target_compile_definitions(mtu PRIVATE MTU_BUILDING MTU_VERSION="${PROJECT_VERSION}")
add_library(mtu::mtu ALIAS mtu)
target_include_directories(mtu PUBLIC
  $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>
  $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
target_compile_features(mtu INTERFACE cxx_std_17)
target_link_libraries(mtu PRIVATE mtu_common mtu_operators mtu_platform)
set_target_properties(mtu PROPERTIES VERSION ${PROJECT_VERSION} SOVERSION 0)
if(WIN32)  # a DLL is sought beside the program
  set_target_properties(mtu mtu_native PROPERTIES PREFIX "")
  set_target_properties(mtu PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
elseif(NOT APPLE)
  target_link_options(mtu PRIVATE
    LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/library/exports.map)
endif()
if(TENSORRT_ROOT)
  target_sources(mtu PRIVATE library/cuda_support.cpp library/tensorrt_backend.cpp
    library/tensorrt_execution.cpp library/tensorrt_stream.cpp)
  target_link_libraries(mtu PRIVATE mtu_tensorrt)
else()
  target_sources(mtu PRIVATE library/no_tensorrt.cpp)
endif()

add_executable(mtu-pipe examples/pipe.cpp)
target_link_libraries(mtu-pipe PRIVATE mtu mtu_platform)
file(RELATIVE_PATH lib_from_bin ${CMAKE_INSTALL_FULL_BINDIR} ${CMAKE_INSTALL_FULL_LIBDIR})
set(origin $ORIGIN)
if(APPLE)
  set(origin @loader_path)
endif()
set_target_properties(mtu-pipe PROPERTIES
  RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR} INSTALL_RPATH "${origin}/${lib_from_bin}")

include(CMakePackageConfigHelpers)
write_basic_package_version_file(mtuConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
file(RELATIVE_PATH include_from_lib ${CMAKE_INSTALL_FULL_LIBDIR} ${CMAKE_INSTALL_FULL_INCLUDEDIR})
configure_file(mtu.pc.in mtu.pc @ONLY)
set(package_folder ${CMAKE_INSTALL_LIBDIR}/cmake/mtu)
install(TARGETS mtu EXPORT mtuConfig)
install(TARGETS mtu-pipe)
install(DIRECTORY include/ TYPE INCLUDE)
install(EXPORT mtuConfig NAMESPACE mtu:: DESTINATION ${package_folder})
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/mtuConfigVersion.cmake DESTINATION ${package_folder})
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/mtu.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
