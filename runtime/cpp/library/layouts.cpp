#include "layouts.h"

#include <algorithm>

namespace mtu {
namespace {

constexpr int kLongestSide = 8192, kP010Bits = 10, kReservedMatrix = 3, kLastMatrix = 10;
constexpr char kNoBuffer[] = "A frame or its data is NULL. Give a buffer.";

bool is_yuv(int layout) { return layout >= MTU_I420; }
bool has_paired_chroma(int layout) { return layout == MTU_NV12 || layout == MTU_P010; }

void require_frame(bool holds, const std::string& message) {
  if (!holds) throw Error(MTU_BAD_FRAME, message);
}

void check_form(const mtu_planes& frame, const mtu_session_options& options) {
  const int bytes = frame.type;
  require_frame(bytes == MTU_UINT8 || bytes == MTU_UINT16 || bytes == MTU_FLOAT32,
                "The frame's type is " + std::to_string(bytes) +
                    ". Give MTU_UINT8, MTU_UINT16 or MTU_FLOAT32.");
  require_frame(std::min(frame.width, frame.height) >= 1 &&
                    std::max(frame.width, frame.height) <= kLongestSide,
                "The frame size is " + size_text(frame.width, frame.height) +
                    ". Each side must be from 1 to 8192 pixels.");
  require_frame(!has_paired_chroma(options.layout) ||
                    bytes == (options.layout == MTU_NV12 ? MTU_UINT8 : MTU_UINT16),
                "The frame's type does not fit the layout. Give MTU_UINT8 with MTU_NV12, or "
                "MTU_UINT16 with MTU_P010.");
  require_frame(!options.bits || bytes == MTU_UINT16 || (bytes == MTU_UINT8 && options.bits == 8),
                "The frame is not of MTU_UINT16, and bits is " + std::to_string(options.bits) +
                    ". Give that type, or leave bits at zero.");
}

mtu_planes planes_in(const mtu_frame& frame, const mtu_session_options& options) {
  mtu_planes planes{{frame.data}, {frame.row_stride}, frame.width,      frame.height,
                    frame.type,   frame.on_gpu,       frame.cuda_stream};
  if (!is_yuv(options.layout) || !frame.data) return planes;
  check_form(planes, options);
  const ptrdiff_t stride = frame.row_stride ? frame.row_stride : frame.width * frame.type;
  const bool paired = has_paired_chroma(options.layout);
  require_frame(
      frame.width % 2 == 0 && frame.height % 2 == 0 && stride > 0 && (paired || stride % 2 == 0),
      "YUV in one buffer needs even sides, and an even, positive row_stride. Give any "
      "other as mtu_planes.");
  char* chroma = static_cast<char*>(frame.data) + stride * frame.height;
  planes.data[1] = chroma, planes.row_stride[1] = paired ? stride : stride / 2;
  if (!paired)
    planes.data[2] = chroma + stride * frame.height / 4, planes.row_stride[2] = stride / 2;
  return planes;
}

// A plane like `like`, which has no gaps within a row.
Frame plane_at(const Frame& like, void* data, ptrdiff_t row_stride) {
  require_argument(data, kNoBuffer);
  Frame plane = dense_frame(like, data);
  const long long row = plane.row_stride, stride = row_stride ? row_stride : row;
  require_frame((stride <= -row || stride >= row) && stride % like.sample_bytes == 0 &&
                    reinterpret_cast<uintptr_t>(data) % like.sample_bytes == 0,
                "The frame's rows overlap or are misaligned. Give row_stride in bytes.");
  plane.row_stride = stride;
  return plane;
}

}  // namespace

void check_layout(const mtu_session_options& options) {
  require_argument(options.layout >= MTU_RGB && options.layout <= MTU_P010,
                   "The layout is unknown. Give MTU_RGB, MTU_BGR, MTU_RGBA, MTU_BGRA, MTU_GRAY, "
                   "MTU_I420, MTU_NV12 or MTU_P010.");
  require_argument(!options.bits || (options.bits >= 8 && options.bits <= 16),
                   "bits is out of range. Give a number from 8 to 16, or zero.");
  require_argument(
      options.matrix >= 0 && options.matrix <= kLastMatrix && options.matrix != kReservedMatrix,
      "The matrix is unknown. Give MTU_BT601, MTU_BT709, MTU_BT2020, or zero to go by the size.");
}

PlacedFrame GivenFrame::placed(const mtu_session_options& options) const {
  require_argument(whole_ || planes_, kNoBuffer);
  const mtu_planes given = whole_ ? planes_in(*whole_, options) : *planes_;
  require_argument(given.data[0], kNoBuffer);
  check_form(given, options);
  const int layout = options.layout;
  const int bits = options.bits ? options.bits : layout == MTU_P010 ? kP010Bits : 16;
  const int spare = given.type == MTU_UINT16 ? 16 - bits : 0;

  PlacedFrame frame{};
  frame.on_gpu = given.on_gpu, frame.cuda_stream = given.cuda_stream;
  frame.coding.matrix = options.matrix ? options.matrix : kMatrixBySize;
  frame.coding.full_range = !is_yuv(layout) || options.flags & MTU_FULL_RANGE;
  Frame like{};
  (layout == MTU_P010 ? frame.coding.low_bits : like.unused_bits) = spare;
  like.width = given.width, like.height = given.height, like.sample_bytes = given.type;
  like.channels = layout >= MTU_GRAY ? 1 : layout >= MTU_RGBA ? 4 : 3;
  like.blue_first = layout == MTU_BGR || layout == MTU_BGRA;
  frame.planes[0] = plane_at(like, given.data[0], given.row_stride[0]);
  frame.count = is_yuv(layout) ? 3 : 1;
  if (!is_yuv(layout)) return frame;

  frame.coding.shift_x = frame.coding.shift_y = 1;
  like.width = chroma_side(like.width, 1), like.height = chroma_side(like.height, 1);
  like.channels = has_paired_chroma(layout) ? 2 : 1;
  Frame &u = frame.planes[1], &v = frame.planes[2];
  u = plane_at(like, given.data[1], given.row_stride[1]);
  if (has_paired_chroma(layout)) {
    u.channels = 1;
    v = u, v.data += like.sample_bytes;
  } else {
    v = plane_at(like, given.data[2], given.row_stride[2]);
  }
  return frame;
}

}  // namespace mtu
