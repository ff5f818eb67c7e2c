"""Clips whose blur is known, and reading a preview's page."""

import base64
import json
import re
from pathlib import Path

import numpy as np
import skimage.data

from .browser import decoded


def filmed(speeds, shutters=1, size=(160, 128), photo="gravel"):
    """A pan at those pixels a frame, with the shutter open for that share of each frame."""
    picture = getattr(skimage.data, photo)()
    picture = picture if picture.ndim == 3 else np.dstack([picture] * 3)
    width, height = size
    frames, left = [], 0
    for speed, shutter in np.broadcast(speeds, shutters):
        left += int(speed)
        columns = left + np.arange(width) - np.arange(max(round(speed * shutter), 1))[:, None]
        exposure = picture[100 : 100 + height].take(columns, 1, mode="wrap")
        frames.append(exposure.mean(1).round().astype(np.uint8))
    return frames


def embedded(page, name):
    text = Path(page).read_text("utf-8")
    return json.loads(re.search(f'<script id="{name}" [^>]*>(.*?)</script>', text)[1])


def picture_at(url):
    return decoded(base64.b64decode(url.partition(",")[2]))


def stills(page, moment):
    """The input's picture, and then each setting's."""
    return [picture_at(url) for url in embedded(page, "pictures")["moments"][moment]["stills"]]
