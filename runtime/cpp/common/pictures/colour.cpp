#include "colour.h"

#include <algorithm>
#include <vector>

#include "colour_avx2.h"
#include "cpu/simd.h"
#include "shared/frame_passes.h"

namespace mtu {
namespace {

using cpu::has_avx2;

// A plane's chroma at the height of row y. `line` gets one more sample at either end.
template <typename Sample>
MTU_INLINE void blend_rows(const Picture& p, int plane, int y, float* line) {
  const int columns = chroma_side(p.width, p.shift_x);
  const ChromaRows rows(p, y);
  const Sample* above = row_of<Sample>(p, plane, rows.above);
  const Sample* below = row_of<Sample>(p, plane, rows.below);
  for (int x = 0; x < columns; ++x) line[x] = rows.blend(above[x], below[x]);
  line[-1] = line[0], line[columns] = line[columns - 1];
}

// That line at full width, from pixel `start` on, by linear interpolation.
template <int Step>
MTU_INLINE void widen(const Picture& p, const float* line, int start, float* out) {
  ChromaColumns weights[Step];
  for (int i = 0; i < Step; ++i) weights[i] = ChromaColumns::of(p, i, Step);
  for (int x = start / Step, columns = chroma_side(p.width, p.shift_x); x < columns; ++x) {
    MTU_UNROLL for (int i = 0; i < Step; ++i) {
      out[x * Step + i] = weights[i].blend(line[x - 1], line[x], line[x + 1]);
    }
  }
}

// Step is the number of pixels in a row that share a chroma sample.
template <typename Sample, int Step>
MTU_INLINE void rows_to_rgb(const Picture p, Band band, uint16_t* rgb) {
  const int room = p.width + 4;
  std::vector<float> memory(4 * room);
  float *u = memory.data(), *v = u + room, *narrow_u = v + room + 1, *narrow_v = narrow_u + room;
  rgb += size_t{3} * p.width * band.first_row;
  for (int y = band.first_row; y < band.end_row; ++y, rgb += 3 * p.width) {
    const Sample* luma = row_of<Sample>(p, 0, y);
    int done = 0;
    if (p.planes[1]) {
      blend_rows<Sample>(p, 1, y, narrow_u), blend_rows<Sample>(p, 2, y, narrow_v);
#ifdef __x86_64__
      if constexpr (avx2::kTakes<Sample, Step>) {
        if (has_avx2()) done = avx2::row_to_rgb(p, luma, narrow_u, narrow_v, rgb);
      }
#endif
      widen<Step>(p, narrow_u, done, u), widen<Step>(p, narrow_v, done, v);
    }
    for (int x = done; x < p.width; ++x) {
      MTU_UNROLL for (int c = 0; c < 3; ++c) {
        rgb[3 * x + c] = level_of(p.to_rgb[c], luma[x], u[x], v[x]);
      }
    }
  }
}

// A chroma sample gets the mean change of its pixels. The sums are of whole numbers, so they are
// exact in any order.
template <typename Sample, int Step>
MTU_INLINE void add_to_rows(const Picture p, Band band, const uint16_t* before,
                            const uint16_t* after) {
  const int columns = chroma_side(p.width, p.shift_x), room = p.width + 4, row = 3 * p.width;
  std::vector<float> memory(6 * room);
  float *change = memory.data(), *reds = change + 3 * room, *greens = reds + room;
  float* blues = greens + room;
  const size_t skipped = static_cast<size_t>(row) * band.first_row;
  before += skipped, after += skipped;
  for (int y = band.first_row, summed = 0; y < band.end_row; ++y, before += row, after += row) {
    Sample* luma = row_of<Sample>(p, 0, y);
    int done = 0;  // These pixels have one sum for each chroma sample, and the rest have one each.
#ifdef __x86_64__
    if constexpr (avx2::kTakes<Sample, Step>) {
      if (has_avx2()) done = avx2::add_row(p, before, after, luma, reds, room);
    }
#endif
    for (int i = 3 * done; i < row; ++i) change[i] = static_cast<float>(after[i] - before[i]);
    MTU_INDEPENDENT for (int x = done; x < p.width; ++x) {
      const float r = change[3 * x], g = change[3 * x + 1], b = change[3 * x + 2];
      add_to(p, luma[x], mixed(p.from_rgb[0], r, g, b), false);
      reds[x] += r, greens[x] += g, blues[x] += b;
    }
    if (!p.planes[1] || (++summed < 1 << p.shift_y && y + 1 < p.height)) continue;
    for (float* sums : {reds, greens, blues}) {
      std::fill(sums + p.width, sums + room, sums[p.width - 1]);
      MTU_INDEPENDENT for (int x = done / Step; x < columns && Step > 1; ++x) {
        float sum = 0;
        MTU_UNROLL for (int i = 0; i < Step; ++i) sum += sums[x * Step + i];
        change[x] = sum;
      }
      if (Step > 1) std::copy(change + done / Step, change + columns, sums + done / Step);
    }
    const float share = 1.f / (summed * Step);
    for (int plane = 1; plane < 3; ++plane) {
      Sample* chroma = row_of<Sample>(p, plane, y >> p.shift_y);
      MTU_INDEPENDENT for (int x = 0; x < columns; ++x) {
        add_to(p, chroma[x], share * mixed(p.from_rgb[plane], reds[x], greens[x], blues[x]), true);
      }
    }
    for (float* sums : {reds, greens, blues}) {
      std::fill_n(sums, columns, 0.f), std::fill(sums + done, sums + room, 0.f);
    }
    summed = 0;
  }
}

// With no `after`, it fills `rgb`.
struct Work {
  const Picture& picture;
  Band band;
  uint16_t* rgb;
  const uint16_t *before, *after;
};

template <typename Sample, int Step>
MTU_INLINE void convert_as(const Work& work) {
  work.after ? add_to_rows<Sample, Step>(work.picture, work.band, work.before, work.after)
             : rows_to_rgb<Sample, Step>(work.picture, work.band, work.rgb);
}

template <typename Sample>
MTU_INLINE void convert_samples(const Work& work) {
  if (work.picture.shift_x == 0) convert_as<Sample, 1>(work);
  if (work.picture.shift_x == 1) convert_as<Sample, 2>(work);
  if (work.picture.shift_x == 2) convert_as<Sample, 4>(work);
}

MTU_INLINE void convert_integers(const Work& work) {
  work.picture.sample_bytes == 2 ? convert_samples<uint16_t>(work) : convert_samples<uint8_t>(work);
}

MTU_AVX2 void convert_integers_avx2(const Work& work) { convert_integers(work); }

void convert(const Work& work) {
  if (work.picture.sample_bytes == sizeof(float)) return convert_samples<float>(work);
  has_avx2() ? convert_integers_avx2(work) : convert_integers(work);
}

}  // namespace

void to_rgb(const Picture& picture, Band band, uint16_t* rgb) {
  convert({picture, band, rgb, nullptr, nullptr});
}

void add_change(const Picture& picture, Band band, const uint16_t* before, const uint16_t* after) {
  convert({picture, band, nullptr, before, after});
}

}  // namespace mtu
