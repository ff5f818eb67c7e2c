// The passes between a caller's frames and the model's padded FP32 planes.
//
// Note [One pass, two machines]
// A pass fills any tile of its grid, and tiles do not depend on each other. The host gives it bands
// of rows, whose inner loops the compiler vectorises. The GPU gives each thread one pixel.
// runtime/cpp/common/frames/conversion.h says which passes a frame takes.
//
// Note [Grey stays grey]
// The network learnt on colour, and gives black-and-white film coloured fringes. So where a frame
// has no colour at all, each channel gets the mean of the three changes. The state is left alone.
#pragma once

#include "frame.h"
#include "glance.h"
#include "picture.h"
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

// What a frame's samples hold. Each answer is 0 or 1.
struct Survey {
  int implausible;
  int lit, bright;  // whether a 16-bit sample reaches kLit, and kBright
};

// Black at 10 bits stays below the first, and white at 12 bits stays below the second.
constexpr int kLit = 128, kBright = 4096;

// What a session may ask of a frame, wherever the frame lies. The larger answers come last.
struct Inspection {
  Survey survey;
  Thumbnail thumbnail;
  Glance glance;
};

// "Small" is the frame's size under its scale. "Rows" are floats, interleaved like the frame, at
// its width and the small height.
enum class Pass {
  kToRgb,          // picture -> 16-bit RGB
  kAddChange,      // 16-bit RGB, less the picture's own -> added to the picture
  kThumbnail,      // frame -> Inspection
  kGlance,         // frame -> Inspection
  kSurvey,         // frame -> Inspection
  kForgetColour,   // zero -> has_colour
  kFindColour,     // frame -> has_colour
  kKeep,           // frame -> kept
  kToPlanes,       // frame -> planes
  kToFrame,        // planes, the planes that went in, and the alpha of kept -> frame
  kShrinkDown,     // kept -> rows
  kShrinkAcross,   // rows -> planes
  kTakeChange,     // planes, less the planes that went in -> small Changes
  kEnlargeAcross,  // small Changes -> rows
  kEnlargeAndAdd,  // rows, plus kept -> frame
};

// Each machine has its own loops for these, around the arithmetic of picture.h.
MTU_SHARED bool is_on_picture(Pass pass) { return pass <= Pass::kAddChange; }
MTU_SHARED bool only_inspects(Pass pass) { return pass >= Pass::kThumbnail && pass < Pass::kKeep; }

// Mirrored by FrameJob in mtu_runtime/_native/declarations.py.
struct FrameJob {
  Frame frame;  // if the pass writes it, it has no gaps within a row
  Frame kept;   // a copy of the frame that went in, with no gaps; kKeep takes any two
  Picture picture;
  const void *from, *less;
  void* to;
  int* has_colour;  // of this frame; null treats every frame as one in colour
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
    const Sample* from = row_of<Sample>(job.frame, y);
    Sample* to = row_of<Sample>(job.kept, y);
    if (is_dense(job.frame) && is_dense(job.kept)) {
      MTU_INDEPENDENT for (int i = tile.left * channels; i < tile.right * channels; ++i) {
        to[i] = from[i];
      }
      continue;
    }
    MTU_ROLLED for (int c = 0; c < channels; ++c) {
      MTU_ROLLED for (int x = tile.left; x < tile.right; ++x) {
        sample_at<Sample>(job.kept, y, x, c) = sample_at<Sample>(job.frame, y, x, c);
      }
    }
  }
}

template <typename Sample>
MTU_SHARED void thumbnail(const FrameJob job, Tile tile) {
  for (int y = tile.top; y < tile.bottom; ++y) {
    MTU_ROLLED for (int x = tile.left; x < tile.right; ++x) {
      shrink_pixel<Sample>(job.frame, y, x, static_cast<Inspection*>(job.to)->thumbnail);
    }
  }
}

template <typename Sample>
MTU_SHARED void glance(const FrameJob job, Tile tile) {
  const GlanceGrid grid = glance_grid(job.frame);
  for (int y = tile.top; y < tile.bottom; ++y) {
    MTU_ROLLED for (int x = tile.left; x < tile.right; ++x) {
      glance_cell<Sample>(job.frame, grid, y, x, static_cast<Inspection*>(job.to)->glance);
    }
  }
}

// Tiles that set one of the answers all write the same value. Alpha may hold anything.
template <typename Sample>
MTU_SHARED void survey(const FrameJob job, Tile tile) {
  int implausible = 0, used = 0;
  const auto look_at = [&](Sample sample) {
    if (sizeof(Sample) == 4) implausible |= !is_plausible(static_cast<float>(sample));
    if (sizeof(Sample) == 2) used |= static_cast<int>(sample);
  };
  const int channels = job.frame.channels;
  for (int y = tile.top; y < tile.bottom; ++y) {
    if (is_dense(job.frame) && channels < 4) {
      const Sample* row = row_of<Sample>(job.frame, y);
      MTU_ROLLED for (int i = tile.left * channels; i < tile.right * channels; ++i) look_at(row[i]);
      continue;
    }
    MTU_ROLLED for (int c = 0; c < lesser(channels, 3); ++c) {
      MTU_ROLLED for (int x = tile.left; x < tile.right; ++x) {
        look_at(sample_at<Sample>(job.frame, y, x, c));
      }
    }
  }
  Survey& found = static_cast<Inspection*>(job.to)->survey;
  if (implausible || used > top_of(job.frame)) found.implausible = 1;
  if (used >= kLit) found.lit = 1;
  if (used >= kBright) found.bright = 1;
}

// It stops at the first colour, so on the host a frame in colour costs next to nothing.
template <typename Sample>
MTU_SHARED void find_colour(const FrameJob job, Tile tile) {
  if (*job.has_colour) return;
  for (int y = tile.top; y < tile.bottom; ++y) {
    MTU_ROLLED for (int x = tile.left; x < tile.right; ++x) {
      const auto at = [&](int c) { return sample_at<Sample>(job.frame, y, x, c); };
      if (at(0) == at(1) && at(1) == at(2)) continue;
      *job.has_colour = 1;
      return;
    }
  }
}

// The model's change to a row, at the job's strength. See Note [Grey stays grey].
struct RowChange {
  const float *after, *before;
  PlaneOffsets at;
  float strength;

  MTU_SHARED RowChange(const FrameJob& job, int y)
      : at(plane_offsets(job)), strength(job.strength) {
    after = static_cast<const float*>(job.from) + y * at.width;
    before = static_cast<const float*>(job.less) + y * at.width;
  }

  // The model clamps, and a mean of ones may round to just over one.
  MTU_SHARED float of(long long i) const { return strength * (after[i] - clamped(before[i])); }
  MTU_SHARED float grey(int x) const {
    return (of(x) + of(at.second + x) + of(2 * at.second + x)) / 3;
  }
};

MTU_SHARED bool is_grey(const FrameJob& job) { return job.has_colour && !*job.has_colour; }

// The last row and column are repeated into the padding.
template <typename Sample>
MTU_SHARED void to_planes(const FrameJob job, Tile tile) {
  const PlaneOffsets at = plane_offsets(job);
  const int width = job.frame.width;
  const auto move = [=](Sample sample, float& value) { value = to_unit(job.frame, sample); };
  for (int y = tile.top; y < tile.bottom; ++y) {
    float* row = static_cast<float*>(job.to) + y * at.width;
    const int source = lesser(y, job.frame.height - 1);
    pair_up<Sample>(job.frame, source, tile.left, lesser(tile.right, width), row, at, move);
    MTU_ROLLED for (int x = greater(tile.left, width); x < tile.right; ++x) {
      row[at.first + x] = to_unit(job.frame, sample_at<Sample>(job.frame, source, width - 1, 0));
      row[at.second + x] = to_unit(job.frame, sample_at<Sample>(job.frame, source, width - 1, 1));
      row[at.third + x] = to_unit(job.frame, sample_at<Sample>(job.frame, source, width - 1, 2));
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
  const bool grey = is_grey(job);
  const auto put = [=](Sample& sample, float value) {
    sample = from_unit<Sample>(job.frame, value);
  };
  for (int y = tile.top; y < tile.bottom; ++y) {
    const RowChange change(job, y);
    if (grey) {
      MTU_ROLLED for (int x = tile.left; x < tile.right; ++x) {
        Sample* pixel = row_of<Sample>(job.frame, y) + x * job.frame.channels;
        put(pixel[0], change.before[x] + change.grey(x));
        pixel[2] = pixel[1] = pixel[0];
      }
    } else if (job.strength == 1) {
      pair_up<Sample>(job.frame, y, tile.left, tile.right, change.after, change.at, put);
    } else {
      const auto weigh = [=](Sample& sample, const float& before) {
        put(sample, before + change.of(&before - change.before));
      };
      pair_up<Sample>(job.frame, y, tile.left, tile.right, change.before, change.at, weigh);
    }
    copy_alpha<Sample>(job, y, tile);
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
      MTU_INDEPENDENT for (int i = begin; i < end; ++i) sums[i] +=
          weight * to_unit(job.kept, samples[i]);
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
  const bool grey = is_grey(job);
  for (int y = tile.top; y < tile.bottom; ++y) {
    const RowChange change(job, y);
    Change* row = static_cast<Change*>(job.to) + y * job.small_width;
    if (grey) {
      MTU_INDEPENDENT for (int x = tile.left; x < tile.right; ++x) {
        const float mean = change.grey(x);
        row[x] = {{mean, mean, mean, 0}};
      }
      continue;
    }
    MTU_INDEPENDENT for (int x = tile.left; x < tile.right; ++x) {
      row[x] = {{change.of(at.first + x), change.of(at.second + x), change.of(at.third + x), 0}};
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
      to[i] = from_unit<Sample>(job.frame, to_unit(job.kept, from[i]) + change);
    }
    copy_alpha<Sample>(job, y, tile);
  }
}

}  // namespace passes

MTU_SHARED void inspect_tile(const FrameJob& job, Tile tile) {
  if (job.pass == Pass::kForgetColour) *job.has_colour = 0;
  with_sample_type(job.frame, [&](auto zero) {
    using Sample = decltype(zero);
    if (job.pass == Pass::kThumbnail) passes::thumbnail<Sample>(job, tile);
    if (job.pass == Pass::kGlance) passes::glance<Sample>(job, tile);
    if (job.pass == Pass::kSurvey) passes::survey<Sample>(job, tile);
    if (job.pass == Pass::kFindColour) passes::find_colour<Sample>(job, tile);
  });
}

MTU_SHARED void convert_tile(const FrameJob& job, Tile tile) {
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
