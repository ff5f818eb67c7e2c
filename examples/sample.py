"""sample.py OUT.mp4: films a public-domain photograph with a shaky camera, for mtu-run to mend."""

import sys

import av
import numpy as np
import skimage.data

from mtu_train._synthesis.camera import Camera
from mtu_train._synthesis.filming import Layer, film, random_path

FRAMES, SIZE = 36, (384, 288)

rng, camera = np.random.default_rng(3), Camera()
path = random_path(rng, FRAMES, speed=11) + np.array([-20, -90, 0, 0])
clip = film(rng, [Layer(camera.to_light(skimage.data.astronaut()), path)], camera, FRAMES, SIZE)
with av.open(sys.argv[1], "w") as video:
    stream = video.add_stream("libx264", 24, {"crf": "14"})
    stream.width, stream.height = SIZE
    for pixels in clip.blurry:
        video.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
    video.mux(stream.encode(None))
