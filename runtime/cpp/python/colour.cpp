// A video's planes to RGB, and the model's change back into them, for mtu_video/_pixels/colour.py.
//
// Note [Only the change goes back]
// A round trip through RGB loses colours outside its gamut and softens subsampled chroma. So the
// restored frame is never converted: its difference from the input is, and is added to the original
// samples. What the model leaves alone stays bit for bit.

#include <algorithm>
#include <cstdint>
#include <vector>

#include "colour_avx2.h"
#include "cpu/simd.h"
#include "picture.h"
#include "shared/frame_passes.h"

namespace {

using Picture = MtuPicture;
using mtu::cpu::has_avx2;

template <typename Sample>
MTU_INLINE Sample* row_of(const Picture& picture, int plane, int y) {
  return reinterpret_cast<Sample*>(picture.planes[plane] + y * picture.strides[plane]);
}

int chroma_size(int size, int shift) { return (size + (1 << shift) - 1) >> shift; }

// A plane's chroma at the height of row y. `line` gets one more sample at either end.
template <typename Sample>
MTU_INLINE void blend_rows(const Picture& p, int plane, int y, float* line) {
  const int columns = chroma_size(p.width, p.shift_x), rows = chroma_size(p.height, p.shift_y);
  const float place = std::clamp((y - p.site_y) / (1 << p.shift_y), 0.f, rows - 1.f);
  const int above = static_cast<int>(place);
  const float down = place - above;
  const Sample* a = row_of<Sample>(p, plane, above);
  const Sample* b = row_of<Sample>(p, plane, std::min(above + 1, rows - 1));
  for (int x = 0; x < columns; ++x) line[x] = a[x] + down * (b[x] - a[x]);
  line[-1] = line[0], line[columns] = line[columns - 1];
}

// That line at full width, from pixel `start` on, by linear interpolation.
template <int Step>
MTU_INLINE void widen(const Picture& p, const float* line, int start, float* out) {
  float left[Step], right[Step];
  for (int i = 0; i < Step; ++i) {
    left[i] = std::max((p.site_x - i) / Step, 0.f), right[i] = std::max((i - p.site_x) / Step, 0.f);
  }
  for (int x = start / Step, columns = chroma_size(p.width, p.shift_x); x < columns; ++x) {
    MTU_UNROLL for (int i = 0; i < Step; ++i) {
      const float own = line[x];
      out[x * Step + i] = own + left[i] * (line[x - 1] - own) + right[i] * (line[x + 1] - own);
    }
  }
}

// Step is the number of pixels in a row that share a chroma sample.
template <typename Sample, int Step>
MTU_INLINE void to_rgb(const Picture p, uint16_t* rgb) {
  const int room = p.width + 4;
  std::vector<float> memory(4 * room);
  float *u = memory.data(), *v = u + room, *narrow_u = v + room + 1, *narrow_v = narrow_u + room;
  rgb += size_t{3} * p.width * p.first_row;
  for (int y = p.first_row; y < p.end_row; ++y, rgb += 3 * p.width) {
    const Sample* luma = row_of<Sample>(p, 0, y);
    int done = 0;
    if (p.planes[1]) {
      blend_rows<Sample>(p, 1, y, narrow_u), blend_rows<Sample>(p, 2, y, narrow_v);
#ifdef __x86_64__
      if (Step == 2 && has_avx2()) done = mtu::avx2::row_to_rgb(p, luma, narrow_u, narrow_v, rgb);
#endif
      widen<Step>(p, narrow_u, done, u), widen<Step>(p, narrow_v, done, v);
    }
    for (int x = done; x < p.width; ++x) {
      MTU_UNROLL for (int c = 0; c < 3; ++c) {
        const float* m = p.to_rgb[c];
        const float value = m[0] * luma[x] + m[1] * u[x] + m[2] * v[x] + (m[3] + 0.5f);
        rgb[3 * x + c] = static_cast<uint16_t>(std::clamp(static_cast<int>(value), 0, 65535));
      }
    }
  }
}

template <typename Sample>
MTU_INLINE void add(Sample& sample, float change, int top) {
  sample = static_cast<Sample>(std::clamp(static_cast<int>(sample + change + 0.5f), 0, top));
}

// A chroma sample gets the mean change of its pixels, which `u` and `v` sum over the rows.
template <typename Sample, int Step>
MTU_INLINE void add_change(const Picture p, const uint16_t* before, const uint16_t* after) {
  const int top = (1 << p.bits) - 1, columns = chroma_size(p.width, p.shift_x), room = p.width + 4;
  std::vector<float> memory(5 * room);
  float *change = memory.data(), *u = change + 3 * room, *v = u + room;
  const int row = 3 * p.width;
  before += static_cast<size_t>(row) * p.first_row, after += static_cast<size_t>(row) * p.first_row;
  for (int y = p.first_row, summed = 0; y < p.end_row; ++y, before += row, after += row) {
    Sample* luma = row_of<Sample>(p, 0, y);
    int done = 0;  // These pixels have one sum for each chroma sample, and the rest have one each.
#ifdef __x86_64__
    if (Step == 2 && has_avx2()) done = mtu::avx2::add_row(p, before, after, luma, u, v);
#endif
    for (int i = 3 * done; i < row; ++i) change[i] = static_cast<float>(after[i] - before[i]);
    MTU_INDEPENDENT for (int x = done; x < p.width; ++x) {
      const float r = change[3 * x], g = change[3 * x + 1], b = change[3 * x + 2];
      const auto& m = p.from_rgb;
      add(luma[x], m[0][0] * r + m[0][1] * g + m[0][2] * b, top);
      u[x] += m[1][0] * r + m[1][1] * g + m[1][2] * b;
      v[x] += m[2][0] * r + m[2][1] * g + m[2][2] * b;
    }
    if (!p.planes[1] || (++summed < 1 << p.shift_y && y + 1 < p.height)) continue;
    for (int plane = 1; plane < 3; ++plane) {
      float* sums = plane == 1 ? u : v;
      Sample* chroma = row_of<Sample>(p, plane, y >> p.shift_y);
      const float share = 1.f / (summed * Step);
      std::fill(sums + p.width, sums + room, sums[p.width - 1]);
      for (int x = 0; x < done / Step; ++x) add(chroma[x], share * sums[x], top);
      for (int x = done / Step; x < columns; ++x) {
        float sum = 0;
        MTU_UNROLL for (int i = 0; i < Step; ++i) sum += sums[x * Step + i];
        add(chroma[x], share * sum, top);
      }
      std::fill_n(sums, done / Step, 0.f), std::fill(sums + done, sums + room, 0.f);
    }
    summed = 0;
  }
}

template <typename Sample, int Step>
MTU_INLINE void convert_as(const Picture& picture, uint16_t* before, const uint16_t* after) {
  after ? add_change<Sample, Step>(picture, before, after) : to_rgb<Sample, Step>(picture, before);
}

template <typename Sample>
MTU_INLINE void convert_samples(const Picture& picture, uint16_t* before, const uint16_t* after) {
  if (picture.shift_x == 0) convert_as<Sample, 1>(picture, before, after);
  if (picture.shift_x == 1) convert_as<Sample, 2>(picture, before, after);
  if (picture.shift_x == 2) convert_as<Sample, 4>(picture, before, after);
}

MTU_INLINE void convert(const Picture& picture, uint16_t* before, const uint16_t* after) {
  picture.bits > 8 ? convert_samples<uint16_t>(picture, before, after)
                   : convert_samples<uint8_t>(picture, before, after);
}

MTU_AVX2 void convert_avx2(const Picture& picture, uint16_t* before, const uint16_t* after) {
  convert(picture, before, after);
}

}  // namespace

// With no `after`, fills `before` from the picture. With one, adds their difference to the picture.
extern "C" __attribute__((visibility("default"))) void mtu_convert_colour(const MtuPicture* picture,
                                                                          uint16_t* before,
                                                                          const uint16_t* after) {
  has_avx2() ? convert_avx2(*picture, before, after) : convert(*picture, before, after);
}
