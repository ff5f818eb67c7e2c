// A caller's frame, and the arithmetic on its samples. The host and the GPU both compile this, so
// they convert frames and find scene cuts alike.
#pragma once

#ifdef __CUDACC__
#define MTU_SHARED __host__ __device__ inline
#else
#define MTU_SHARED inline
#endif

namespace mtu {

// Mirrored by RawFrame in mtu_runtime/_native/declarations.py. Strides are in bytes.
struct Frame {
  char* data;
  long long row_stride, pixel_stride, channel_stride;
  int width, height;
  int sample_bytes;  // 1 and 2 are unsigned integers, 4 is a float
  int channels;      // a fourth is alpha
  int blue_first;
  int unused_bits;  // the high bits of a 16-bit sample that must be zero
};

constexpr int kThumbnailWidth = 64, kThumbnailHeight = 48;

struct Thumbnail {
  float pixels[kThumbnailHeight][kThumbnailWidth][3];  // from 0 to 255
};

MTU_SHARED int lesser(int a, int b) { return a < b ? a : b; }
MTU_SHARED int greater(int a, int b) { return a > b ? a : b; }
MTU_SHARED int padded_side(int side) { return (side + 3) / 4 * 4; }

// Red, green and blue are 0, 1 and 2.
MTU_SHARED int colour_of(const Frame& frame, int channel) {
  return frame.blue_first ? 2 - channel : channel;
}

// Whether there are no gaps within a row.
MTU_SHARED bool is_dense(const Frame& frame) {
  return frame.channel_stride == frame.sample_bytes &&
         frame.pixel_stride == frame.channels * frame.sample_bytes;
}

// A frame like this one, with no gaps at all.
MTU_SHARED Frame dense_frame(Frame like, void* data) {
  like.data = static_cast<char*>(data);
  like.channel_stride = like.sample_bytes;
  like.pixel_stride = like.channels * like.channel_stride;
  like.row_stride = like.width * like.pixel_stride;
  return like;
}

template <typename AnyFrame, typename Body>
MTU_SHARED void with_sample_type(const AnyFrame& frame, Body body) {
  if (frame.sample_bytes == 1) return body(static_cast<unsigned char>(0));
  if (frame.sample_bytes == 2) return body(static_cast<unsigned short>(0));
  body(0.f);
}

template <typename Sample>
MTU_SHARED Sample& sample_at(const Frame& frame, int y, int x, int channel) {
  return *reinterpret_cast<Sample*>(frame.data + y * frame.row_stride + x * frame.pixel_stride +
                                    channel * frame.channel_stride);
}

// Resampling overshoots a little. Anything further out is NaN, or on another scale.
MTU_SHARED bool is_plausible(float value) { return value >= -1 && value <= 2; }
MTU_SHARED float clamped(float value) { return value > 0 ? (value < 1 ? value : 1) : 0; }

// The value of white in a 16-bit sample.
MTU_SHARED int top_of(const Frame& frame) { return 65535 >> frame.unused_bits; }

MTU_SHARED float to_unit(const Frame&, float value) { return clamped(value); }
MTU_SHARED float to_unit(const Frame&, unsigned char value) { return value / 255.f; }
MTU_SHARED float to_unit(const Frame& frame, unsigned short value) {
  return value / static_cast<float>(top_of(frame));
}

template <typename Sample>
MTU_SHARED Sample from_unit(const Frame& frame, float value) {
  if (sizeof(Sample) == 4) return static_cast<Sample>(clamped(value));
  const float top = sizeof(Sample) == 1 ? 255.f : static_cast<float>(top_of(frame));
  return static_cast<Sample>(static_cast<int>(clamped(value) * top + 0.5f));
}

// The mean of up to 8x8 samples spread over the pixel's part of the frame.
template <typename Sample>
MTU_SHARED void shrink_pixel(const Frame& frame, int y, int x, Thumbnail& thumbnail) {
  const int down = frame.height > 4 * kThumbnailHeight ? 8 : 4;
  const int across = frame.width > 4 * kThumbnailWidth ? 8 : 4;
  const int shift = sizeof(Sample) == 2 ? 8 - frame.unused_bits : 0;
  int sums[3] = {};
  for (int i = 0; i < down; ++i) {
    const int row = (2 * (y * down + i) + 1) * frame.height / (2 * down * kThumbnailHeight);
    for (int j = 0; j < across; ++j) {
      const int column = (2 * (x * across + j) + 1) * frame.width / (2 * across * kThumbnailWidth);
      for (int c = 0; c < 3; ++c) {
        const Sample sample = sample_at<Sample>(frame, row, column, c);
        sums[c] += sizeof(Sample) == 4 ? from_unit<unsigned char>(frame, static_cast<float>(sample))
                                       : static_cast<int>(sample) >> shift;
      }
    }
  }
  for (int c = 0; c < 3; ++c)
    thumbnail.pixels[y][x][colour_of(frame, c)] = static_cast<float>(sums[c]) / (down * across);
}

}  // namespace mtu
