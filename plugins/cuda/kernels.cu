// Every kernel, for NVRTC at run time and for nvcc.

#include "frame_kernels.cuh"
#include "matching_kernels.cuh"
