"""What steady sources leave in a difference image: their photon noise, and their mismatch."""

import numpy as np
from scipy import ndimage, signal

from saf_photutils._arrays import Array
from saf_photutils.exposures.stacking import Layer

# A source is steady from this S/N in both images. Lower lets noise shape the kernel.
_STEADY_SNR = 8.0

# It is a star if the filter that ignores smooth light keeps this share of it. Galaxies are left
# out if there are this many stars, since they are where supernovae are.
_COMPACT, _ENOUGH_STARS = 0.92, 8

# A steady star may leave the first share of its flux, or the second if too few can show how much.
# Less gives rows to bright stars; more hides their small changes.
_LEAST_MISMATCH, _UNTESTED_MISMATCH = 0.006, 0.02

# This quantile of the stars above this S/N is within 2σ. So many do not vary: they are
# undersampled, differ in colour or have moved. Higher hides the variables of a small field.
_STEADY_SHARE, _TESTED_SNR = 0.8, 25.0


def steady_stars(steady: Array, light: Array, is_allowed: Array, fwhm: float) -> Array:
    """Return the (n, 2) pixels of the stars in both images, the brightest first.

    ``steady`` is the S/N that a point has in both, and ``light`` is that with smooth light too.
    """
    is_peak = (steady == ndimage.maximum_filter(steady, 2 * round(fwhm) + 1)) & is_allowed
    is_peak &= steady > _STEADY_SNR
    is_star = is_peak & (steady + 1 > _COMPACT * light)
    peaks = np.argwhere(is_star if is_star.sum() >= _ENOUGH_STARS else is_peak)
    return peaks[np.argsort(-steady[tuple(peaks.T)], kind="stable")]


def relative_mismatch(flux: Array, noise: Array, steady: Array, peaks: Array, fwhm: float) -> float:
    """Return the σ of what steady stars leave in the map of ``flux``, over their own flux."""
    highest = ndimage.maximum_filter(np.abs(flux), 2 * max(round(0.7 * fwhm), 1) + 1)
    highest, noise, steady = (each[tuple(peaks.T)] for each in (highest, noise, steady))
    shares = ((highest - 3 * noise) / steady)[steady > _TESTED_SNR * noise]
    if len(shares) < 2:
        return _UNTESTED_MISMATCH
    # A small mismatch shows only on the brightest.
    worst = max(np.quantile(shares[:n], _STEADY_SHARE, method="lower") for n in (8, 32, None))
    return max(float(worst) / 2, _LEAST_MISMATCH)


def envelope(steady: Array, noise: float, fwhm: float) -> Array:
    """Return the steady flux within half a FWHM, or else that of its peaks' wings, as r⁻³."""
    reach = round(10 * fwhm)
    radii = np.hypot(*np.mgrid[-reach : reach + 1, -reach : reach + 1]) / (1.2 * fwhm)
    nearby = ndimage.maximum_filter(steady, 2 * max(round(fwhm / 2), 1) + 1)
    peaks = np.where((steady == nearby) & (steady > _STEADY_SNR * noise), steady, 0).astype(float)
    return np.asarray(np.maximum(nearby, signal.fftconvolve(peaks, (1 + radii**2) ** -1.5, "same")))


def over_cores(steady: Array, is_near_core: Array, layers: list[Layer]) -> Array:
    """Return the highest steady flux of each saturated region, with its bleed trail, all over it.

    It is raised by the factor by which the core's filling, a guess, exceeds the measured pixels.
    """
    labels, count = ndimage.label(is_near_core)

    def highest(image: Array) -> Array:
        values = np.zeros(count + 1)
        np.maximum.at(values, labels[is_near_core], image[is_near_core])
        return values

    factors = np.ones(count + 1)
    for layer in layers:
        measured = highest(layer.image * (layer.coverage > 0.99))
        factors = np.maximum(
            factors, highest(layer.image) / np.where(measured > 0, measured, np.inf)
        )
    return np.asarray((highest(steady) * factors)[labels])
