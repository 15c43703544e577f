"""The mean of the exposures on the detector's pixels, and on the reference's.

Exposure j, of flux scale F, noise σ and width w, counts in the stack by F² / σ² / (w² + w₀²), where
w₀ is the typical width. That is the weight which gives a faint star of width w₀ its best S/N.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.nddata import NDData, StdDevUncertainty
from scipy import ndimage

from saf_photutils._arrays import Array, nan_median
from saf_photutils.engine import read_pixels
from saf_photutils.exposures.alignment import Alignment, Stars, align
from saf_photutils.exposures.frames import Cleaned, open_job
from saf_photutils.exposures.resampling import SKY_BOX, Resampler, smooth_sky
from saf_photutils.finders.base import Finder
from saf_photutils.finders.job.job import Job
from saf_photutils.finders.settings.constructor import changed

# A pixel of the stack is saturated if this share of its weight is. Less gives up stars that most
# exposures measure; more lets guessed cores distort them.
_SATURATED_SHARE = 0.4

# A saturated core is filled with its model, up to this multiple of the highest good pixel. More
# rings when it is resampled; less flattens a star that only some exposures saturate.
_HIGHEST_CORE = 1.5

# A small gap on a star above this many σ keeps its weight, with the model's value. Otherwise that
# pixel would have another mix of PSFs than its neighbours, and the star would be split.
_BRIGHT = 3.0


def detector_pixels(job: Job) -> Array:
    """Return an exposure less its median, with 0 in its gaps."""
    pixels = read_pixels(job.frame.bands[0], masks_constants=False)
    image = (pixels.signal - np.float64(pixels.typical(pixels.signal))).astype(np.float32)
    return image if pixels.missing is None else np.where(pixels.missing, 0, image)


class DetectorSum:
    """The sum of images of one shape less each pixel's highest value, which drops cosmic rays."""

    def __init__(self) -> None:
        self._count, self._sum, self._highest = 0, np.zeros((), "f4"), np.full((), -np.inf, "f4")

    def add(self, image: Array) -> None:
        """Take in one more exposure."""
        self._count, self._sum = self._count + 1, self._sum + image
        self._highest = np.maximum(self._highest, image)

    def hot_pixels(self, sharpest: Finder) -> Array | None:
        """Return the mask of what is sharper than a star in the sum, if that can be told."""
        if self._count < 2 or not sharpest.reject_artifacts:
            return None
        finder = changed(sharpest, saturation=np.inf, background=None)
        try:
            return Cleaned(open_job(finder, self._sum - self._highest)).scene.sharp
        except ValueError:  # the PSF is an angle or in each header, and the sum has neither
            return None


@dataclass(frozen=True)
class Layer:
    """One exposure on the reference's pixels, sky and flux scale."""

    alignment: Alignment
    image: Array
    weight: Array
    variance: Array
    saturated: Array
    #: The share of each pixel that is data, and not a gap's filling.
    coverage: Array


def make_layer(
    cleaned: Cleaned, alignment: Alignment, typical_fwhm: float, highest_core: float = _HIGHEST_CORE
) -> Layer:
    """Resample an exposure whose stars have been fitted. ``typical_fwhm`` is on the reference."""
    scene, resampler = cleaned.scene, Resampler(alignment.transform)
    image, is_gap, model = cleaned.pixels()
    highest = image.max(where=~is_gap, initial=cleaned.noise)
    image[scene.saturated] = np.minimum(image[scene.saturated], highest_core * highest)
    is_small = ndimage.uniform_filter(is_gap.astype(np.float32), 5) < 1 / 2
    is_used = ~is_gap | scene.saturated | (is_small & (model > _BRIGHT * cleaned.noise))
    level = (cleaned.noise / alignment.flux_scale) ** 2 * resampler.area
    coverage = resampler.linear(is_used)
    variance = level * (1 + resampler.linear((scene.variance - 1) * is_used) / coverage.clip(1e-3))
    # Weights follow the exposure's depth, but not the photon noise of its stars.
    depth = ndimage.grey_opening(variance, (2 * round(2 * typical_fwhm) + 1,) * 2).clip(level / 1e6)
    weight = coverage**3 / (depth * (cleaned.fwhm**2 / resampler.area + typical_fwhm**2))
    light, saturated = resampler.light(image), resampler.linear(scene.saturated)
    if saturated.any():
        # A spline rings at the edge of a bleed trail.
        is_near = ndimage.maximum_filter(saturated > 0, 3)
        light[is_near] = resampler.area * resampler.linear(image)[is_near]
    light /= np.float32(alignment.flux_scale)
    return Layer(alignment, light, weight, variance, saturated > 1 / 4, resampler.linear(~is_gap))


def layer_of(
    job: Job, rough: Alignment, stars: Stars, reference: Array, typical_fwhm: float
) -> Layer:
    """Align and resample an exposure, and give it the sky of the ``reference`` image."""
    cleaned = Cleaned(job)
    layer = make_layer(cleaned, align(cleaned, stars, rough), typical_fwhm)
    difference = np.where(layer.weight > 0, layer.image - reference, np.nan)
    return replace(layer, image=layer.image - smooth_sky(difference, SKY_BOX * typical_fwhm))


class Stack:
    """The weighted mean of layers."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._light, self._weight, self._variance, self._saturated = np.zeros((4, *shape))

    def add(self, layer: Layer) -> None:
        """Take in one more exposure."""
        weight = layer.weight.astype(float)
        self._light += weight * layer.image
        self._weight += weight
        self._variance += weight**2 * layer.variance
        self._saturated += weight * layer.saturated

    def image(self, scale: float, sky: float, meta: dict[str, Any], **facts: Any) -> NDData:
        """Return scale · (mean + sky). Saturated pixels have one value, above all the others."""
        weight = np.where(self._weight > 0, self._weight, np.nan)
        data = (scale * (self._light / weight + sky)).astype(np.float32)
        error = StdDevUncertainty((scale * np.sqrt(self._variance) / weight).astype(np.float32))
        is_saturated = self._saturated > _SATURATED_SHARE * weight
        if is_saturated.any():
            highest = np.nanmax(data[~is_saturated])
            data[is_saturated] = level = highest + (highest - nan_median(data.ravel())) / 20
            meta = meta | {"SATURATE": float(np.float32(level))}
        return NDData(data, error, np.isnan(data), meta=meta, **facts)
