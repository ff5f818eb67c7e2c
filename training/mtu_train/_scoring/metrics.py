"""PSNR and SSIM of pictures in [0, 1], plain and after aligning by a translation."""

import cv2
import numpy as np

from .._material.training_clip import Floats

SSIM_WINDOW = 11
_BEST_PSNR = 100.0  # stands for identical pictures, so that means stay finite
_REACH = 10  # pixels of translation searched


def psnr(picture: Floats, truth: Floats) -> float:
    error = float(np.mean(np.square(picture - truth), dtype=np.float64))
    return min(-10 * float(np.log10(max(error, 1e-30))), _BEST_PSNR)


def ssim(picture: Floats, truth: Floats) -> float:
    """As Wang et al. define it: an 11×11 Gaussian window of σ 1.5, averaged over the channels."""
    edge = SSIM_WINDOW // 2

    def local_mean(values: np.ndarray) -> np.ndarray:
        return cv2.GaussianBlur(values, (SSIM_WINDOW, SSIM_WINDOW), 1.5)[edge:-edge, edge:-edge]

    a, b = picture.astype(np.float64), truth.astype(np.float64)
    mean_a, mean_b = local_mean(a), local_mean(b)
    product, squares = mean_a * mean_b, mean_a**2 + mean_b**2
    covariance, variances = local_mean(a * b) - product, local_mean(a * a + b * b) - squares
    c1, c2 = 0.01**2, 0.03**2
    return float(
        np.mean((2 * product + c1) * (2 * covariance + c2) / ((squares + c1) * (variances + c2)))
    )


def aligned(picture: Floats, truth: Floats) -> tuple[Floats, Floats]:
    """Where both pictures overlap, under the whole-pixel translation of least squared error."""
    height, width = truth.shape[:2]
    reach = min(_REACH, (min(height, width) - SSIM_WINDOW) // 2)
    core = truth[reach : height - reach, reach : width - reach]
    errors = cv2.matchTemplate(picture, core, cv2.TM_SQDIFF)
    # On a blank picture every translation is equal but for rounding; then do not move.
    errors[reach, reach] -= 1e-7 * core.size
    dy, dx = (int(index) - reach for index in np.unravel_index(errors.argmin(), errors.shape))

    def overlap(image: Floats, y: int, x: int) -> Floats:
        return image[max(y, 0) : height + min(y, 0), max(x, 0) : width + min(x, 0)]

    return overlap(picture, dy, dx), overlap(truth, -dy, -dx)
