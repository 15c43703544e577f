"""PSFs that take their final form only once the image's shape and pixel size are known."""

import math
from typing import Any

import astropy.units as u
import numpy as np
from scipy import fft, ndimage

from saf_photutils._arrays import Array
from saf_photutils.profiles import GaussianProfile, Profile
from saf_photutils.profiles.sampled import SampledPSF, VaryingPSF

# Pixel sizes that agree to this fraction are the same. Less resamples a PSF cut from a distorted
# image for nothing; more biases fluxes by about as much.
_SAME_PIXEL = 0.005

# A map of FWHMs is read at this many nodes along each axis, and is never smaller. Fewer miss its
# curvature; more only take time.
_N_NODES = 33


class FinePSF(SampledPSF):
    """An image of a PSF with ``factor`` samples a pixel or, if it is known, one a ``step``."""

    def __init__(self, image: Array, name: str, factor: float, step: u.Quantity | None) -> None:
        super().__init__(_summed_over_pixels(image, factor), name, factor)
        self.image, self.name, self.factor, self.step = image, name, factor, step

    def on_grid(self, _: tuple[int, ...], pixel: u.Quantity | None) -> Profile:
        """Return the PSF for an image whose pixels span the angle ``pixel``, if that is known."""
        factor = self.factor if pixel is None or self.step is None else float(pixel / self.step)
        if abs(factor / self.factor - 1) < _SAME_PIXEL:
            return self
        if factor > min(self.image.shape):
            raise ValueError(
                f"{self.name} has pixels of {self.step:.3g}, and fits in one of data's"
            )
        return FinePSF(self.image, self.name, factor, self.step)


def _summed_over_pixels(image: Array, factor: float) -> Array:
    """Return, at each sample, the light on a pixel that is ``factor`` samples wide."""
    if factor <= 1:
        return image
    padded = np.pad(image, math.ceil(factor / 2))
    # A box of width w has the transform sinc(w f), and each sample is already a box of width 1.
    y, x = (np.sinc(factor * f) / np.sinc(f) for f in map(fft.fftfreq, padded.shape))
    return np.asarray(fft.ifft2(fft.fft2(padded) * np.outer(y, x)).real)


def is_fwhm_map(array: Array, unit: Any) -> bool:
    """Whether an array holds a width for each pixel: unlike a PSF, it does not fade outwards."""
    if array.ndim != 2 or array.dtype.kind not in "fiu":
        return False
    if isinstance(unit, u.UnitBase) and unit.is_equivalent(u.rad):
        return True
    values = np.nan_to_num(np.asarray(array), posinf=0)
    known, centre = values[values > 0], values[len(values) // 2, values.shape[1] // 2]
    if min(values.shape) < _N_NODES or known.size < values.size / 4 or values.min() < 0:
        return False
    return bool(np.median(known) > max(centre / 2, known.max() / 30))


class FWHMMap(GaussianProfile):
    """A Gaussian PSF whose FWHM is given at each pixel. As a profile, it has the median one."""

    def __init__(self, array: Array, unit: Any, name: str) -> None:
        self.name, self.map = name, np.asarray(np.ma.filled(array, 0), float)
        self.unit = unit if unit is not None and unit.is_equivalent(u.rad) else None
        is_known = np.isfinite(self.map) & (self.map > 0)
        if not is_known.any():
            raise ValueError(f"{name} is a map of FWHMs, but none of them is positive")
        super().__init__(np.median(self.map[is_known]) * (self.unit or 1))

    def on_grid(self, shape: tuple[int, ...], pixel: u.Quantity | None) -> Profile:
        """Return the PSF for an image of this shape, whose pixels span the angle ``pixel``."""
        if self.map.shape != shape:
            if self.unit is None and not self.map[[0, -1]].any():  # a disc or a ring after all
                return SampledPSF(self.map, self.name)
            raise ValueError(
                f"{self.name} does not fade outwards, so it is taken for a map of FWHMs, but it "
                f"has the shape {self.map.shape} and the data {shape}"
            )
        if self.unit is not None and pixel is None:
            raise ValueError(f"{self.name} holds angles, but the data has no celestial WCS")
        is_unknown = ~(np.isfinite(self.map) & (self.map > 0))
        ys, xs = (np.unique(np.linspace(0, size - 1, _N_NODES).round()) for size in shape)
        nodes = np.ix_(ys.astype(int), xs.astype(int))
        nearest = ndimage.distance_transform_edt(
            is_unknown, return_distances=False, return_indices=True
        )
        widths = self.map[tuple(axis[nodes] for axis in nearest)]
        widths = (
            widths if pixel is None or self.unit is None else widths / pixel.to_value(self.unit)
        )
        fwhm = float(np.median(widths))
        samples = GaussianProfile(10)(np.hypot(*np.mgrid[-25:26, -25:26]))
        typical = SampledPSF(samples, self.name, 10 / fwhm)
        return VaryingPSF(typical, [typical], (ys, xs), np.multiply.outer(fwhm / widths, np.eye(2)))
