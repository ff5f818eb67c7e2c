#ifdef __x86_64__
#define MTU_TARGET_AVX512
#define MTU_KERNELS avx512_kernels
#define MTU_INSTRUCTIONS "avx2,fma,f16c,avx512f,avx512vl,avx512bw,avx512dq"
#include "target.h"
#endif
