"""Subtract saturated stars' diffraction spikes, which reach far beyond the measured PSF.

A spike is a ridge that runs through the star's centre, is alike on both sides of it, and fades
outwards. A neighbouring star has none of these properties.
"""

import math
from itertools import pairwise

import numpy as np
from scipy import ndimage

from saf_photutils._arrays import Array, in_parts, nan_median
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.defects.robust import CONFIRMATION_SNR, MAX_FAILURES, pixels_of, values_at

# Spikes are detected on a stretch of this many FWHM outside the saturated core. On a shorter one,
# neighbouring stars pass for spikes; on a longer one, short spikes are lost in the noise.
_DETECTION_LENGTH = 7.0

# They are followed to this many times that distance. Less leaves the ends of the brightest star's
# spikes; more only costs time.
_REACH = 10


def remove_spikes(patch: Patch, stars: Array, fwhm: float, noise: float) -> None:
    """Subtract spikes from the first band, and add the error of their model to its variance.

    The stars are taken from the most saturated, until several in a row show no spike.
    """
    # Spikes are a few pixels wide even where the PSF's core is undersampled.
    image, misses, fwhm = patch.with_nan(0), 0, max(fwhm, 3)
    for star in stars[np.argsort(-stars["radius"], kind="stable")]:
        centre, inner = star["position"], star["radius"] + fwhm
        outer = inner + _DETECTION_LENGTH * max(fwhm, star["radius"] / 2)
        spacing = fwhm / 3
        angles = _spike_angles(image, centre, np.arange(inner, outer, spacing), fwhm, noise)
        for angle in angles:
            radii = np.arange(inner, _REACH * outer, spacing)
            # The far parts of a spike give its angle more precisely.
            fan = angle + np.linspace(-1, 1, 2 * _REACH + 1) * spacing / outer
            crests = _crests(_ridge(image, centre, radii, fan, fwhm), radii, noise)
            best = int(np.sqrt(crests).sum(axis=1).argmax())
            _subtract(patch, centre, fan[best], radii, crests[best], fwhm, noise)
        misses = 0 if len(angles) else misses + 1
        if misses == MAX_FAILURES:
            return


def _ridge(image: Array, centre: Array, radii: Array, angles: Array, fwhm: float) -> Array:
    """Return the light above the halo at the same radius, as (side of the star, angle, radius)."""
    step = np.clip(2 * fwhm / radii, math.pi / 16, math.pi / 9)
    turns = np.exp(1j * np.array([0, -3 / 2, -1, 1, 3 / 2]) * step[:, np.newaxis])
    rays = np.multiply.outer([1, -1], np.exp(1j * angles))
    offsets = np.multiply.outer(rays, radii[:, np.newaxis] * turns)
    pixels = np.rint(np.stack([offsets.imag, offsets.real], axis=-1) + centre).astype(np.intp)
    values = values_at(image, pixels)
    return np.asarray(values[..., 0] - nan_median(values[..., 1:]))


def _spike_angles(image: Array, centre: Array, radii: Array, fwhm: float, noise: float) -> Array:
    """Return the angles in [0, π) at which a ridge fades outwards on both sides of the star."""
    angles = np.linspace(0, np.pi, 4 * math.ceil(radii[-1] / (radii[1] - radii[0])), endpoint=False)
    thirds = in_parts(_ridge(image, centre, radii, angles, fwhm), 3)
    # The centre may be a pixel off, which shifts the two sides in opposite directions.
    widened = np.fmax.reduce([np.roll(thirds, shift, axis=1) for shift in (-1, 0, 1)])
    inner, middle, outer = np.fmin(*widened).T
    spread = np.nan_to_num(nan_median(np.abs(thirds[..., 2]).ravel())) / 0.6745
    error = max(spread, 2 * noise / math.sqrt(len(radii)))
    is_spike = (np.minimum(middle, 2 * outer) > CONFIRMATION_SNR * error) & ~(inner < middle / 2)
    strength = is_spike * np.nansum(thirds[..., 1:], axis=(0, 2)).clip(0)
    apart = 2 * math.ceil(2 * fwhm / radii[-1] / angles[1]) + 1
    is_peak = strength == ndimage.maximum_filter1d(strength, apart, mode="wrap")
    return np.asarray(angles[is_peak & (strength > 0)])


def _crests(ridge: Array, radii: Array, noise: float) -> Array:
    """Return a spike's brightness at each angle and radius, which is 0 from where it is lost."""
    # Medians over rings whose width grows with their radius, as the spike fades.
    starts = np.unique(np.geomspace(_REACH, len(radii) + _REACH, 2 * _REACH).astype(int)) - _REACH
    rings = [slice(start, max(stop, start + _REACH)) for start, stop in pairwise(starts)]
    levels = np.stack([nan_median(ridge[..., ring]) for ring in rings], axis=-1)
    errors = 1.5 * noise / np.sqrt([len(radii[ring]) for ring in rings])
    levels = np.fmin.accumulate(np.fmin(*levels) + errors / 2, axis=1)
    levels = np.where(levels > errors, levels, 0)
    middles = [radii[ring].mean() for ring in rings]
    # Within the first ring's middle, a spike rises as 1 / r².
    rise = np.maximum(middles[0] / radii, 1) ** 2
    return np.array([rise * np.interp(radii, middles, each) for each in levels])


def _subtract(
    patch: Patch, centre: Array, angle: float, radii: Array, crest: Array, fwhm: float, noise: float
) -> None:
    """Subtract both sides of a spike, whose cross-section is taken to be the PSF's."""
    reach = radii[crest > 0].max(initial=0)
    along, across = np.arange(-reach, reach, 0.5)[:, np.newaxis], np.arange(-fwhm, fwhm, 0.5) * 1.5
    offsets = ((along + 1j * across) * np.exp(1j * angle)).ravel()
    pixels = np.rint(np.stack([offsets.imag, offsets.real], axis=1) + centre).astype(np.intp)
    is_near = np.zeros(patch.shape, bool)
    is_near[tuple(pixels.clip(0, np.subtract(patch.shape, 1)).T)] = True
    pixels = pixels_of(is_near if patch.missing is None else is_near & ~patch.missing[0])
    turned = (pixels - centre) @ [1j, 1] * np.exp(-1j * angle)
    height = np.interp(np.abs(turned.real), radii, crest, 0, 0)
    shape, where = np.exp2(-np.square(2 * turned.imag / fwhm)), tuple(pixels.T)
    patch.residual[0][where] -= height * shape
    # The knots along a spike are coherent over a source's area, hence the factor of FWHM.
    surplus, variance = patch.surplus_of(0), np.square(fwhm * height / noise) * np.sqrt(shape)
    surplus[where] = np.maximum(surplus[where], variance)
