// The kernels for one set of instructions. Each .cpp file in this folder compiles them for its own.
//
// Only what follows the pragma may use those instructions, and all of it is private to that file.
// So the other headers here include nothing from outside the folder: whatever they need is included
// below, before the pragma. See Note [Choosing instructions at run time].
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <optional>
#include <utility>

#include "cpu/balanced_filter.h"
#include "cpu/kernels.h"
#include "cpu/patches.h"
#include "cpu/simd.h"

#ifdef __aarch64__
#include <arm_neon.h>
#endif

#ifdef MTU_INSTRUCTIONS
#include <immintrin.h>
#define MTU_PRAGMA_TEXT(text) _Pragma(#text)
#define MTU_PRAGMA(text) MTU_PRAGMA_TEXT(text)
#ifdef __clang__
MTU_PRAGMA(clang attribute push(__attribute__((target(MTU_INSTRUCTIONS))), apply_to = function))
#else
#pragma GCC push_options
MTU_PRAGMA(GCC target(MTU_INSTRUCTIONS))
#endif
#endif

#include "direct.h"
#include "layout.h"
#include "match.h"
#include "weight_gradient.h"
#include "winograd.h"

#ifdef MTU_INSTRUCTIONS
#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif
#endif

namespace mtu::cpu {

extern const Kernels MTU_KERNELS;
const Kernels MTU_KERNELS{kName, make_winograd, make_direct,     interleave,   deinterleave,
                          widen, match,         weight_gradient, bias_gradient};

}  // namespace mtu::cpu
