// A video's planes to RGB, and the model's change back into them, for mtu_video/_pixels/colour.py.
//
// Note [Only the change goes back]
// A round trip through RGB loses colours outside its gamut and softens subsampled chroma. So the
// restored frame is never converted: its difference from the input is, and is added to the original
// samples. What the model leaves alone stays bit for bit.

#include <algorithm>
#include <cstdint>
#include <vector>

#include "common/frame_passes.h"
#include "cpu/simd.h"

// Mirrored by _Picture in colour.py.
struct MtuPicture {
  char* planes[3];  // the last two are null in a grey picture
  long long strides[3];
  int width, height, bits;
  int shift_x, shift_y;  // of chroma subsampling
  float site_x, site_y;  // where the first chroma sample lies, in luma pixels
  float to_rgb[3][4];    // from samples and a constant 1, to 16-bit RGB
  float from_rgb[3][3];  // its inverse, for differences
};

namespace {

using Picture = MtuPicture;

template <typename Sample>
MTU_INLINE Sample* row_of(const Picture& picture, int plane, int y) {
  return reinterpret_cast<Sample*>(picture.planes[plane] + y * picture.strides[plane]);
}

int chroma_size(int size, int shift) { return (size + (1 << shift) - 1) >> shift; }

// A chroma row at full size, by linear interpolation. `line` has room for a sample on either side.
template <typename Sample, int Step>
MTU_INLINE void enlarge_row(const Picture& p, int plane, int y, float* line, float* out) {
  const int columns = chroma_size(p.width, p.shift_x), rows = chroma_size(p.height, p.shift_y);
  const float place = std::clamp((y - p.site_y) / (1 << p.shift_y), 0.f, rows - 1.f);
  const int above = static_cast<int>(place);
  const float down = place - above;
  const Sample* a = row_of<Sample>(p, plane, above);
  const Sample* b = row_of<Sample>(p, plane, std::min(above + 1, rows - 1));
  for (int x = 0; x < columns; ++x) line[x + 1] = a[x] + down * (b[x] - a[x]);
  line[0] = line[1], line[columns + 1] = line[columns];
  float left[Step], right[Step];
  for (int i = 0; i < Step; ++i) {
    left[i] = std::max((p.site_x - i) / Step, 0.f), right[i] = std::max((i - p.site_x) / Step, 0.f);
  }
  for (int x = 0; x < columns; ++x) {
    MTU_UNROLL for (int i = 0; i < Step; ++i) {
      const float own = line[x + 1];
      out[x * Step + i] = own + left[i] * (line[x] - own) + right[i] * (line[x + 2] - own);
    }
  }
}

template <typename Sample, int Step>
MTU_INLINE void to_rgb(const Picture p, uint16_t* rgb) {
  const int room = p.width + 4;
  std::vector<float> memory(3 * room);
  float *line = memory.data(), *u = line + room, *v = u + room;
  for (int y = 0; y < p.height; ++y, rgb += 3 * p.width) {
    if (p.planes[1]) enlarge_row<Sample, Step>(p, 1, y, line, u);
    if (p.planes[2]) enlarge_row<Sample, Step>(p, 2, y, line, v);
    const Sample* luma = row_of<Sample>(p, 0, y);
    for (int x = 0; x < p.width; ++x) {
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

template <typename Sample, int Step>
MTU_INLINE void add_change(const Picture p, const uint16_t* before, const uint16_t* after) {
  const int top = (1 << p.bits) - 1, columns = chroma_size(p.width, p.shift_x), room = p.width + 4;
  std::vector<float> memory(5 * room);
  float *change = memory.data(), *u = change + 3 * room, *v = u + room;
  for (int y = 0, summed = 0; y < p.height; ++y, before += 3 * p.width, after += 3 * p.width) {
    for (int i = 0; i < 3 * p.width; ++i) change[i] = static_cast<float>(after[i] - before[i]);
    Sample* luma = row_of<Sample>(p, 0, y);
    MTU_INDEPENDENT for (int x = 0; x < p.width; ++x) {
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
      for (int x = 0; x < columns; ++x) {
        float sum = 0;
        MTU_UNROLL for (int i = 0; i < Step; ++i) sum += sums[x * Step + i];
        add(chroma[x], share * sum, top);
      }
      std::fill_n(sums, room, 0.f);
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
  mtu::cpu::has_avx2() ? convert_avx2(*picture, before, after) : convert(*picture, before, after);
}
