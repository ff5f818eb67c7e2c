"""Stream a video through Triton, and write the restored frames to stdout as raw RGB24.

Usage: triton_client.py HOST:PORT VIDEO
"""

import secrets
import sys
from itertools import chain, pairwise

import av
import tritonclient.http as triton

client = triton.InferenceServerClient(sys.argv[1])
sequence = secrets.randbits(62) + 1
with av.open(sys.argv[2]) as video:
    frames = (frame.to_ndarray(format="rgb24") for frame in video.decode(video=0))
    for index, (frame, following) in enumerate(pairwise(chain(frames, [None]))):
        assert frame is not None
        tensor = triton.InferInput("frame", frame.shape, "UINT8").set_data_from_numpy(frame)
        first, last = index == 0, following is None
        reply = client.infer(
            "mtu", [tensor], sequence_id=sequence, sequence_start=first, sequence_end=last
        )
        sys.stdout.buffer.write(reply.as_numpy("restored").tobytes())
