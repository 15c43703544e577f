"""Smooth skies, filled gaps, and images moved onto the reference's pixels."""

import numpy as np
from scipy import interpolate, ndimage

from saf_photutils._arrays import Array, nan_median, scatter
from saf_photutils.exposures.transform import Transform

#: The sky's boxes are this many FWHM wide. Narrower ones take the light of galaxies, and are noisy;
#: wider ones miss vignetting and the edges of clouds.
SKY_BOX = 16

# An image is smoothed first if its pixels are finer than the reference's by this factor. Otherwise
# resampling would skip some of them, and lose their light.
_FINER = 1.3

# Photon noise is measured on the brighter half of the pixels above this many σ, given this many.
_LIT, _LEAST_LIT = 5.0, 50


def smooth_sky(image: Array, side: float) -> Array:
    """Return the medians in boxes of about this side, interpolated linearly. NaN is ignored."""
    counts = np.maximum(np.rint(np.divide(image.shape, side)).astype(int), 1)
    sides = image.shape // counts
    starts = [
        np.linspace(0, n - s, c).astype(int)
        for n, s, c in zip(image.shape, sides, counts, strict=True)
    ]
    rows, columns = (at[:, np.newaxis] + np.arange(s) for at, s in zip(starts, sides, strict=True))
    boxes = image[rows[:, None, :, None], columns[:, None]].reshape(*counts, -1)
    is_empty = np.isfinite(boxes).mean(axis=-1) < 1 / 4
    if is_empty.all():
        return np.full(image.shape, np.nan_to_num(nan_median(image.ravel())), np.float32)
    nearest = ndimage.distance_transform_edt(is_empty, return_distances=False, return_indices=True)
    sky = nan_median(boxes)[tuple(nearest)]
    for axis, pixels in enumerate((rows, columns)):
        line = interpolate.make_interp_spline(
            pixels.mean(1), sky, min(len(pixels) - 1, 1), axis=axis
        )
        sky = line(np.arange(image.shape[axis]))
    return sky.astype(np.float32)


def filled(image: Array, sky: Array) -> Array:
    """Return an image whose NaN are the mean of the nearest pixels or, far from any, the sky."""
    is_gap = np.isnan(image)
    sums = ndimage.gaussian_filter(np.where(is_gap, 0, image - sky), 0.8)
    shares = ndimage.gaussian_filter((~is_gap).astype(np.float32), 0.8)
    return np.where(is_gap, sky + sums / (shares + 0.01), image)


def pixel_noise(image: Array) -> float:
    """Return the σ of the white noise that would scatter 3 × 3 means as much as the image's.

    Unlike the scatter of single pixels, it allows for the correlations that resampling makes.
    """
    height, width = np.array(image.shape) // 3
    means = image[: 3 * height, : 3 * width].reshape(height, 3, width, 3).mean(axis=(1, 3))
    return 3 / 2**0.5 * scatter(np.r_[np.diff(means, axis=0).ravel(), np.diff(means).ravel()])


def photon_gain(residual: Array, variance: Array, light: Array) -> float:
    """Return g, such that the pixels' relative variance is ``variance`` + g·``light``.

    It is measured on mixed differences of adjacent pixels, which hold hardly any source's light.
    """
    squares = np.square(np.diff(np.diff(residual, 2, axis=0), 2, axis=1), dtype=float)
    is_usable = np.isfinite(squares)
    squares, variance, light = (
        squares[is_usable],
        *(a[1:-1, 1:-1][is_usable] for a in (variance, light)),
    )
    typical, is_lit = np.median(squares / variance), light > _LIT * scatter(residual[::3].ravel())
    if is_lit.sum() < _LEAST_LIT:
        return 0.0
    is_lit = light > np.median(light[is_lit])
    # With this g, half of the lit pixels exceed the median that their variance implies.
    return max(float(np.median((squares[is_lit] / typical - variance[is_lit]) / light[is_lit])), 0)


class Resampler:
    """Moves an exposure's images onto the reference's pixels."""

    def __init__(self, transform: Transform) -> None:
        self._places = transform.on_grid()
        #: The number of the exposure's pixels in one of the reference's, at the centre.
        self.area = transform.magnification**2

    def light(self, image: Array) -> Array:
        """Return an image with no gaps, such that each source keeps its sum."""
        if self.area > _FINER**2:
            # A pixel of side s has the variance s² / 12.
            image = ndimage.gaussian_filter(image, ((self.area - 1) / 12) ** 0.5)
        return self.area * ndimage.map_coordinates(image, self._places, np.float32, mode="nearest")

    def linear(self, image: Array) -> Array:
        """Return weights or a mask, which are 0 beyond the exposure."""
        if not image.any():
            return np.zeros(self._places.shape[1:], np.float32)
        values = image.astype(np.float32)
        return ndimage.map_coordinates(values, self._places, order=1, mode="grid-constant")
