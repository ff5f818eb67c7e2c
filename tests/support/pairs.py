"""Folders of blurry and sharp pairs."""

from pathlib import Path

import cv2

from .models import panning

LAYOUTS = {
    "gopro": ("{}/blur", "{}/sharp"),
    "dvd": ("{}/input", "{}/GT"),
    "reds": ("val_blur/{}", "val_sharp/{}"),
}


def write_pairs(root, layout="gopro", clip="clip", photo="astronaut", size=(62, 83)):
    for index, sharp in enumerate(panning(6, *size, photo=photo, speed=8)):
        for folder, picture in zip(LAYOUTS[layout], (cv2.blur(sharp, (7, 1)), sharp), strict=True):
            path = Path(root) / folder.format(clip) / f"{index}.png"
            path.parent.mkdir(parents=True, exist_ok=True)
            cv2.imwrite(str(path), picture)
    return root
