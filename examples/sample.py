"""sample.py OUT.mp4: films a public-domain photograph with a shaky camera, for mtu-run to mend."""

import sys

import av
import numpy as np
import skimage.data

from mtu_train._synthesis import Layer, film, random_path, to_light

FRAMES, SIZE = 36, (384, 288)

path = random_path(np.random.default_rng(3), FRAMES, speed=11)
clip = film(
    [Layer(to_light(skimage.data.astronaut()), path + np.array([-20, -90, 0, 0]))],
    FRAMES,
    0.8,
    SIZE,
)
with av.open(sys.argv[1], "w") as video:
    stream = video.add_stream("libx264", 24, {"crf": "14"})
    stream.width, stream.height = SIZE
    for pixels in clip.blurry:
        video.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
    video.mux(stream.encode(None))
