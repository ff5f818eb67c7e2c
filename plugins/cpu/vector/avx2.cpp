#ifdef __x86_64__
#define MTU_TARGET_AVX2
#define MTU_KERNELS avx2_kernels
#define MTU_INSTRUCTIONS "avx2,fma,f16c"
#include "target.h"
#endif
