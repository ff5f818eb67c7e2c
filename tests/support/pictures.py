"""YUV frames in each layout, and the standards' arithmetic for them in plain NumPy."""

import numpy as np

from .models import panning

RED_AND_BLUE = {"bt601": (0.299, 0.114), "bt709": (0.2126, 0.0722), "bt2020": (0.2627, 0.0593)}


def levels(bits, full_range):
    """The black and the span of each plane. With no bits, those of floats."""
    if bits is None:
        return np.zeros(3), np.ones(3)
    step = 2 ** (bits - 8)
    spans = [2**bits - 1] * 3 if full_range else [219 * step, 224 * step, 224 * step]
    return np.array([0 if full_range else 16 * step, 128 * step, 128 * step]), np.array(spans)


def mixing(matrix):
    red, blue = RED_AND_BLUE[matrix]
    luma = np.array([red, 1 - red - blue, blue])
    return np.array([luma, ([0, 0, 1] - luma) / (2 - 2 * blue), ([1, 0, 0] - luma) / (2 - 2 * red)])


def yuv_clip(count, height=20, width=38, *, bits=8, steps=(2, 2)):
    """Planes of a moving picture. `steps` are chroma's, down and across."""
    blacks, spans = levels(bits, False)
    clip = []
    for rgb in panning(count, height, width):
        yuv = rgb / 255 @ mixing("bt601").T * spans + blacks
        yuv = yuv.astype("f") if bits is None else yuv.round().astype("u1" if bits == 8 else "u2")
        y, u, v = np.moveaxis(yuv, -1, 0)
        clip.append((y.copy(), *(plane[:: steps[0], :: steps[1]].copy() for plane in (u, v))))
    return clip


def in_layout(planes, layout, *, joined=False):
    y, u, v = planes
    if layout in ("nv12", "p010"):
        shift = 6 if layout == "p010" else 0
        planes = y << shift, np.stack([u, v], -1).reshape(len(u), -1) << shift
    if joined:
        return np.concatenate([plane.ravel() for plane in planes]).reshape(-1, y.shape[1])
    return planes


def flat(frames):
    """All the samples of each frame, whether it is one array or several."""
    parts = [frame if isinstance(frame, tuple) else [frame] for frame in frames]
    return np.array([np.concatenate([plane.ravel() for plane in planes]) for planes in parts])


def expected_planes(restore, clip, *, bits, matrix="bt601", full_range=False, steps=(2, 2)):
    """The planes plus the change that `restore` makes to their RGB, before any rounding."""
    blacks, spans = levels(bits, full_range)
    (height, width), (down, across) = clip[0][0].shape, steps

    def enlarged(chroma):  # it lies midway down its pixels, and at the first one across
        rows = (np.arange(height) - (down - 1) / 2) / down
        tall = np.array([np.interp(rows, range(len(column)), column) for column in chroma.T]).T
        return [np.interp(np.arange(width) / across, range(len(row)), row) for row in tall]

    def shrunk(change):
        return change.reshape(height // down, down, width // across, across).mean((1, 3))

    yuv = np.array([np.dstack([y, enlarged(u), enlarged(v)]) for y, u, v in clip])
    rgb = ((yuv - blacks) / spans @ np.linalg.inv(mixing(matrix)).T).clip(0, 1).astype("f")
    changes = np.moveaxis((restore(rgb) - rgb) @ mixing(matrix).T * spans, -1, 1)
    return [
        (y + change[0], u + shrunk(change[1]), v + shrunk(change[2]))
        for (y, u, v), change in zip(clip, changes, strict=True)
    ]
