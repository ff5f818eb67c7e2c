// The passes between a caller's frames and the model's padded FP32 planes.
//
// Note [One pass, two machines]
// A pass fills any tile of its grid, and tiles do not depend on each other. The host gives it bands
// of rows, whose inner loops the compiler vectorises. The GPU gives each thread one pixel.
// runtime/cpp/common/frames/conversion.h says which passes a frame takes.
#pragma once

#include "frame.h"
#include "resampling.h"

// A GPU thread's loops are short, and unrolling them only slows the compilation at each start.
#ifdef __CUDACC__
#define MTU_ROLLED _Pragma("unroll 1")
#define MTU_INDEPENDENT MTU_ROLLED
#elif defined(__clang__)
#define MTU_ROLLED
#define MTU_INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#else
#define MTU_ROLLED
#define MTU_INDEPENDENT _Pragma("GCC ivdep")
#endif

namespace mtu {

// "Small" is the frame's size under its scale. "Rows" are floats, interleaved like the frame, at
// its width and the small height.
enum class Pass {
  kInspect,        // frame -> Inspection, on the GPU alone
  kKeep,           // frame -> kept
  kToPlanes,       // frame -> planes
  kToFrame,        // planes, and the alpha of kept -> frame
  kWeigh,          // planes, and the planes that went in -> planes at the strength
  kShrinkDown,     // kept -> rows
  kShrinkAcross,   // rows -> planes
  kTakeChange,     // planes, less the planes that went in -> small Changes
  kEnlargeAcross,  // small Changes -> rows
  kEnlargeAndAdd,  // rows, plus kept -> frame
};

// Mirrored by FrameJob in mtu_runtime/_native/declarations.py.
struct FrameJob {
  Frame frame;  // if the pass writes it, it has no gaps within a row
  Frame kept;   // a copy of the frame that went in, with no gaps
  const void *from, *less;
  void* to;
  Pass pass;
  int columns, rows;  // of the grid
  int small_width, small_height;
  float strength;
};

struct Tile {
  int left, top, right, bottom;
};

// The model's change to one pixel, in the frame's order of channels. The change to alpha is zero.
struct alignas(16) Change {
  float of[4];
};

namespace passes {

// Where the frame's first three channels lie in the planes.
struct PlaneOffsets {
  long long width, first, second, third;
};

MTU_SHARED PlaneOffsets plane_offsets(const FrameJob& job) {
  const long long width = padded_side(job.small_width);
  const long long plane = width * padded_side(job.small_height);
  return {width, colour_of(job.frame, 0) * plane, plane, colour_of(job.frame, 2) * plane};
}

MTU_SHARED long long row_samples(const Frame& frame) { return frame.width * frame.channels; }

template <typename Sample>
MTU_SHARED Sample* row_of(const Frame& frame, int y) {
  return &sample_at<Sample>(frame, y, 0, 0);
}

// Calls move(sample, value) for each colour sample of a row, and its place in the planes' row.
template <typename Sample, typename Value, typename Move>
MTU_SHARED void pair_up(const Frame frame, int y, int left, int right, Value* row, PlaneOffsets at,
                        Move move) {
  const auto run = [=](long long pixel_stride, long long channel_stride) {
    Sample* samples = row_of<Sample>(frame, y);
    MTU_INDEPENDENT for (long long x = left; x < right; ++x) {
      move(samples[x * pixel_stride], row[at.first + x]);
      move(samples[x * pixel_stride + channel_stride], row[at.second + x]);
      move(samples[x * pixel_stride + 2 * channel_stride], row[at.third + x]);
    }
  };
  constexpr long long kBytes = sizeof(Sample);
#ifndef __CUDACC__  // the compiler can vectorise known strides
  if (is_dense(frame)) return frame.channels == 3 ? run(3, 1) : run(4, 1);
#endif
  run(frame.pixel_stride / kBytes, frame.channel_stride / kBytes);
}

template <typename Sample>
MTU_SHARED void keep(const FrameJob job, Tile tile) {
  const int channels = job.frame.channels;
  for (int y = tile.top; y < tile.bottom; ++y) {
    Sample* to = row_of<Sample>(job.kept, y);
    if (is_dense(job.frame)) {
      const Sample* from = row_of<Sample>(job.frame, y);
      MTU_INDEPENDENT for (int i = tile.left * channels; i < tile.right * channels; ++i) {
        to[i] = from[i];
      }
      continue;
    }
    for (int x = tile.left; x < tile.right; ++x) {
      MTU_ROLLED for (int c = 0; c < channels; ++c) to[x * channels + c] =
          sample_at<Sample>(job.frame, y, x, c);
    }
  }
}

// The last row and column are repeated into the padding.
template <typename Sample>
MTU_SHARED void to_planes(const FrameJob job, Tile tile) {
  const PlaneOffsets at = plane_offsets(job);
  const int width = job.frame.width;
  const auto move = [](Sample sample, float& value) { value = to_unit(sample); };
  for (int y = tile.top; y < tile.bottom; ++y) {
    float* row = static_cast<float*>(job.to) + y * at.width;
    const int source = lesser(y, job.frame.height - 1);
    pair_up<Sample>(job.frame, source, tile.left, lesser(tile.right, width), row, at, move);
    MTU_ROLLED for (int x = greater(tile.left, width); x < tile.right; ++x) {
      row[at.first + x] = to_unit(sample_at<Sample>(job.frame, source, width - 1, 0));
      row[at.second + x] = to_unit(sample_at<Sample>(job.frame, source, width - 1, 1));
      row[at.third + x] = to_unit(sample_at<Sample>(job.frame, source, width - 1, 2));
    }
  }
}

template <typename Sample>
MTU_SHARED void copy_alpha(const FrameJob& job, int y, Tile tile) {
  if (job.frame.channels < 4) return;
  const Sample* from = row_of<Sample>(job.kept, y);
  Sample* to = row_of<Sample>(job.frame, y);
  for (int x = tile.left; x < tile.right; ++x) to[4 * x + 3] = from[4 * x + 3];
}

template <typename Sample>
MTU_SHARED void to_frame(const FrameJob job, Tile tile) {
  const PlaneOffsets at = plane_offsets(job);
  const auto move = [](Sample& sample, float value) { sample = from_unit<Sample>(value); };
  for (int y = tile.top; y < tile.bottom; ++y) {
    const float* row = static_cast<const float*>(job.from) + y * at.width;
    pair_up<Sample>(job.frame, y, tile.left, tile.right, row, at, move);
    copy_alpha<Sample>(job, y, tile);
  }
}

// The grid of this pass is the three planes, one below another.
MTU_SHARED void weigh(const FrameJob job, Tile tile) {
  const float* after = static_cast<const float*>(job.from);
  const float* before = static_cast<const float*>(job.less);
  for (int y = tile.top; y < tile.bottom; ++y) {
    MTU_INDEPENDENT for (int i = y * job.columns + tile.left; i < y * job.columns + tile.right;
                         ++i) {
      static_cast<float*>(job.to)[i] = before[i] + job.strength * (after[i] - before[i]);
    }
  }
}

template <typename Sample>
MTU_SHARED void shrink_down(const FrameJob job, Tile tile) {
  const int begin = tile.left * job.kept.channels, end = tile.right * job.kept.channels;
  for (int y = tile.top; y < tile.bottom; ++y) {
    float* sums = static_cast<float*>(job.to) + y * row_samples(job.kept);
    const Area area(y, job.small_height, job.kept.height);
    MTU_INDEPENDENT for (int i = begin; i < end; ++i) sums[i] = 0;
    MTU_ROLLED for (int source = area.begin; source < area.end; ++source) {
      const Sample* samples = row_of<Sample>(job.kept, source);
      const float weight = area.weight(source);
      MTU_INDEPENDENT for (int i = begin; i < end; ++i) sums[i] += weight * to_unit(samples[i]);
    }
  }
}

MTU_SHARED void shrink_across(const FrameJob job, Tile tile) {
  const PlaneOffsets at = plane_offsets(job);
  for (int x = tile.left; x < tile.right; ++x) {
    const Area area(lesser(x, job.small_width - 1), job.small_width, job.frame.width);
    for (int y = tile.top; y < tile.bottom; ++y) {
      const float* row = static_cast<const float*>(job.from) +
                         lesser(y, job.small_height - 1) * row_samples(job.frame);
      float first = 0, second = 0, third = 0;
      MTU_ROLLED for (int source = area.begin; source < area.end; ++source) {
        const float *pixel = row + source * job.frame.channels, weight = area.weight(source);
        first += weight * pixel[0], second += weight * pixel[1], third += weight * pixel[2];
      }
      float* to = static_cast<float*>(job.to) + y * at.width + x;
      to[at.first] = first, to[at.second] = second, to[at.third] = third;
    }
  }
}

MTU_SHARED void take_change(const FrameJob job, Tile tile) {
  const PlaneOffsets at = plane_offsets(job);
  for (int y = tile.top; y < tile.bottom; ++y) {
    const float* after = static_cast<const float*>(job.from) + y * at.width;
    const float* before = static_cast<const float*>(job.less) + y * at.width;
    // The model clamps, and a mean of ones may round to just over one.
    const auto change = [=](long long i) { return job.strength * (after[i] - to_unit(before[i])); };
    Change* row = static_cast<Change*>(job.to) + y * job.small_width;
    MTU_INDEPENDENT for (int x = tile.left; x < tile.right; ++x) {
      row[x] = {{change(at.first + x), change(at.second + x), change(at.third + x), 0}};
    }
  }
}

MTU_SHARED void enlarge_across(const FrameJob job, Tile tile) {
  const int channels = job.frame.channels;
  for (int x = tile.left; x < tile.right; ++x) {
    const Taps taps(x, job.frame.width, job.small_width);
    for (int y = tile.top; y < tile.bottom; ++y) {
      const Change* row = static_cast<const Change*>(job.from) + y * job.small_width;
      Change sum{};
      for (int tap = 0; tap < Taps::kCount; ++tap) {
        const Change change = row[taps.sources[tap]];
        for (int c = 0; c < 4; ++c) sum.of[c] += taps.weights[tap] * change.of[c];
      }
      float* to = static_cast<float*>(job.to) + y * row_samples(job.frame) + x * channels;
      for (int c = 0; c < 3; ++c) to[c] = sum.of[c];
      if (channels == 4) to[3] = sum.of[3];
    }
  }
}

template <typename Sample>
MTU_SHARED void enlarge_and_add(const FrameJob job, Tile tile) {
  const int begin = tile.left * job.frame.channels, end = tile.right * job.frame.channels;
  const float* rows = static_cast<const float*>(job.from);
  const long long stride = row_samples(job.frame);
  for (int y = tile.top; y < tile.bottom; ++y) {
    const Taps taps(y, job.frame.height, job.small_height);
    const Sample* from = row_of<Sample>(job.kept, y);
    Sample* to = row_of<Sample>(job.frame, y);
    MTU_INDEPENDENT for (int i = begin; i < end; ++i) {
      float change = 0;
      for (int tap = 0; tap < Taps::kCount; ++tap)
        change += taps.weights[tap] * rows[taps.sources[tap] * stride + i];
      to[i] = from_unit<Sample>(to_unit(from[i]) + change);
    }
    copy_alpha<Sample>(job, y, tile);
  }
}

}  // namespace passes

MTU_SHARED void run_tile(const FrameJob& job, Tile tile) {
  if (job.pass == Pass::kWeigh) passes::weigh(job, tile);
  if (job.pass == Pass::kShrinkAcross) passes::shrink_across(job, tile);
  if (job.pass == Pass::kTakeChange) passes::take_change(job, tile);
  if (job.pass == Pass::kEnlargeAcross) passes::enlarge_across(job, tile);
  with_sample_type(job.frame, [&](auto zero) {
    using Sample = decltype(zero);
    if (job.pass == Pass::kKeep) passes::keep<Sample>(job, tile);
    if (job.pass == Pass::kToPlanes) passes::to_planes<Sample>(job, tile);
    if (job.pass == Pass::kToFrame) passes::to_frame<Sample>(job, tile);
    if (job.pass == Pass::kShrinkDown) passes::shrink_down<Sample>(job, tile);
    if (job.pass == Pass::kEnlargeAndAdd) passes::enlarge_and_add<Sample>(job, tile);
  });
}

}  // namespace mtu
