"""What storing a clip does to it."""

import av
import cv2
import numpy as np

from .._material.pairs import Image


def sometimes_compressed(rng: np.random.Generator, frames: Image) -> Image:
    draw = rng.random()
    if draw < 0.33:
        return _through_h264(frames, crf=int(rng.integers(14, 32)))
    if draw < 0.37:
        return _through_jpeg(frames, quality=int(rng.integers(55, 96)))
    return frames


def _through_jpeg(frames: Image, quality: int) -> Image:
    options = [cv2.IMWRITE_JPEG_QUALITY, quality]
    files = (cv2.imencode(".jpg", frame, options)[1] for frame in frames)
    return np.array([cv2.imdecode(file, cv2.IMREAD_COLOR) for file in files], np.uint8)


def _through_h264(frames: Image, crf: int) -> Image:
    encoder = av.CodecContext.create("libx264", "w")
    decoder = av.CodecContext.create("h264", "r")
    assert isinstance(encoder, av.VideoCodecContext)
    encoder.height, encoder.width = frames.shape[1:3]
    encoder.pix_fmt = "yuv420p"
    encoder.thread_count = decoder.thread_count = 1
    encoder.options = {"crf": str(crf), "preset": "veryfast"}
    packets = []
    for time, pixels in enumerate(frames):
        planes = cv2.cvtColor(pixels, cv2.COLOR_RGB2YUV_I420)
        frame = av.VideoFrame.from_ndarray(planes, format="yuv420p")
        frame.pts = time
        packets += encoder.encode(frame)
    packets += encoder.encode(None)
    decoded = [frame for packet in (*packets, None) for frame in decoder.decode(packet)]
    return np.array(
        [cv2.cvtColor(f.to_ndarray(), cv2.COLOR_YUV2RGB_I420) for f in decoded], np.uint8
    )
