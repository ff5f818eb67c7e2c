// Four lanes, with the instructions that every CPU of its family has: NEON on ARM, SSE2 on x86.
#define MTU_KERNELS baseline_kernels
#include "target.h"
