"""Fit a Gaussian to each strong peak, and weigh how much it can say about the PSF."""

import math

import numpy as np

from saf_photutils._arrays import Array, lattice
from saf_photutils.engine.psf.blocks import cut_out
from saf_photutils.engine.psf.model import Model, rounding_matrices
from saf_photutils.engine.psf.peaks import LEAST_SNR, NARROWEST_STAR, Transform
from saf_photutils.engine.psf.stars import CENTER, HEIGHT, N_OWN, SHAPE, SKY, Stars, ramp, solve

#: A peak's Gaussian. ``place`` is the (block, y, x) of the pixel nearest its centre, ``center`` is
#: the offset from there, and ``error`` is the r.m.s. error of its ``shape``. ``weight``, from 0 to
#: 1, falls for peaks that are faint, cut off or badly fitted.
CANDIDATE = np.dtype(
    [("place", int, 3), ("center", float, 2), ("shape", float, 3)]
    + [(name, float) for name in ("height", "sky", "error", "snr", "weight")]
)

#: The greatest ellipticity |e| of a star, an axis ratio of 5. More takes bad columns and the edges
#: of frames for stars; less refuses trailed ones.
GREATEST_ELLIPTICITY = 0.8

# A Gaussian is fitted within this radius, in steps of the peak's level. Less cannot tell the sky
# from the star; more takes in neighbours.
_FIT_RADIUS = 5.1

# A star is saturated if its highest pixel is below this share of its Gaussian's height. Higher
# suspects sound stars; lower lets the PSF widen.
_FLAT_TOP = 0.9


def measure_candidates(transform: Transform, peaks: Array) -> Array:
    """Return a `CANDIDATE` for each peak that a Gaussian fits, in the level where it was found."""
    offsets = lattice(range(-5, 6), 2)
    offsets = offsets[np.hypot(*offsets.T) < _FIT_RADIUS]
    cutouts = np.empty((len(peaks), len(offsets)))
    for level, image in enumerate(transform.levels):
        rows = peaks["level"] == level
        cutouts[rows] = cut_out(image, peaks["place"][rows], offsets << level)
    steps = 2.0 ** peaks["level"]
    noise = peaks["noise"] / steps
    parameters = np.zeros((len(peaks), SHAPE.stop))
    parameters[:, HEIGHT], parameters[:, N_OWN] = peaks["strength"] / steps, math.log(2.5)
    stars = Stars.of(parameters, offsets, cutouts, np.zeros(len(offsets), int))
    # The weights ignore brightness, so that bright and faint stars give the same size. Their taper
    # weakens neighbours.
    stars.variances = np.exp(np.square(stars.cells[:, :2] / (0.8 * _FIT_RADIUS)).sum(axis=1))
    # A prior of 0 ± 0.3 keeps faint peaks round, and damps the steps of their size.
    prior = np.square(noise / 0.3)[:, np.newaxis]
    for damping in (1, 1, 1, 1, 0.7, 0.7, 0.7):
        fit = stars.linearize(Model(), SHAPE.stop, is_robust=False)
        np.einsum("npp->np", fit.normal)[:, SHAPE] += prior
        fit.gradient[:, N_OWN + 1 :] -= prior * parameters[:, N_OWN + 1 :]
        change = damping * solve(fit.normal, fit.gradient)
        stars.move(change)
        parameters[:, SHAPE] = np.clip(parameters[:, SHAPE], -1, (2.2, 1, 1))
    scatter = stars.sums(fit.weights * fit.residuals**2) / (stars.sums(fit.weights) + 1e-9)

    found = np.empty(len(peaks), CANDIDATE)
    centers = parameters[:, CENTER] * steps[:, np.newaxis]
    found["place"], found["center"] = peaks["place"], centers - np.rint(centers)
    found["place"][:, 1:] += np.rint(centers).astype(int)
    found["shape"] = shapes = _unsmoothed(parameters[:, SHAPE], steps)
    dilution = np.exp(2 * (parameters[:, N_OWN] - shapes[:, 0])) * steps**2
    found["height"], found["sky"] = parameters[:, HEIGHT] * dilution, parameters[:, SKY]
    found["error"], found["snr"] = (
        fit.shape_errors() * np.maximum(np.sqrt(scatter), noise),
        peaks["snr"],
    )
    ellipticity = np.hypot(*shapes[:, 1:].T)
    # The share of the Gaussian's light that falls on usable pixels.
    seen = stars.sums(fit.values) / (1.133 * np.exp(2 * parameters[:, N_OWN]))
    # On a noisy rim the residuals are far above the noise around, and the shape's error shows it.
    found["weight"] = (
        significance(np.minimum(peaks["snr"], 1.6 / found["error"]))
        * ramp(seen, 0.6, 0.9)
        * ramp(np.abs(parameters[:, CENTER]).max(axis=1), 2, 1)
        * ramp(np.abs(change[:, SHAPE]).max(axis=1), 0.08, 0.02)
        * ramp(ellipticity, GREATEST_ELLIPTICITY, 0.8 * GREATEST_ELLIPTICITY)
        * ramp(np.exp(shapes[:, 0] - ellipticity), 0.8 * NARROWEST_STAR, NARROWEST_STAR)
    )
    return np.asarray(found[found["weight"] > 0])


def significance(snr: Array | float) -> Array:
    """Return a weight that rises from 0 at `LEAST_SNR` towards 1."""
    return np.square(1 - np.minimum(LEAST_SNR / snr, 1) ** 2)


def linearity(values: Array, found: Array) -> Array:
    """Return weights that fall towards the highest level, if a peak there is flat-topped."""
    tops = np.nan_to_num(cut_out(values, found["place"], lattice(range(-1, 2), 2))).max(axis=1)
    levels = tops / tops.max(initial=1)
    ratios = (tops - found["sky"]) / found["height"]
    flatness = ramp(ratios, _FLAT_TOP + 0.05, _FLAT_TOP - 0.05)
    # A ring's centre is lower still, and an undersampled star's may lie between its pixels.
    flatness *= ramp(ratios, 0.4, 0.6) * ramp(np.exp(found["shape"][:, 0]), 1.5, 2.5)
    is_saturated = np.max(flatness * ramp(levels, 0.7, 0.9), initial=0)
    # Detectors turn non-linear before they clip.
    return np.asarray(1 - 0.95 * is_saturated * ramp(levels, 0.6, 0.8))


def _unsmoothed(shapes: Array, steps: Array) -> Array:
    """Return shapes in the image's pixels, from those in levels with pixels ``steps`` apart."""
    inverses = np.linalg.inv(rounding_matrices(shapes))
    squares, axes = np.linalg.eigh(inverses @ inverses)
    # The smoothing has added a variance of (step² - 1) / 6, and FWHM² = 5.545 σ².
    areas = steps[:, np.newaxis] ** 2
    logs = np.log(np.maximum(squares * areas - 5.545 * (areas - 1) / 6, 0.25)) / 2
    matrices = np.einsum("nij,nj,nkj->nik", axes, logs, axes)
    down, along = matrices[:, 0, 0], matrices[:, 1, 1]
    return np.transpose([(down + along) / 2, (down - along) / 2, matrices[:, 0, 1]])
