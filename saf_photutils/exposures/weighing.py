"""Measure sources by weighted sums of the residual around them.

With the model of all sources subtracted, a source's flux is f + Σ w·r / Σ w·P, for its modelled
flux f, its profile P and the residual r. That does not depend on f. The weights
w = 1 - exp(-P / (c·max P)) are a PSF fit's for a large c, and an aperture's for a small one. Each
source is measured with several, and `ensemble` chooses.
"""

import numpy as np

from saf_photutils._arrays import Array, lattice, nan_median
from saf_photutils.engine import SourceFlag
from saf_photutils.exposures.frames import Cleaned
from saf_photutils.exposures.transform import are_inside

#: The values of c, from a PSF fit to an aperture of about two FWHM in radius.
SOFTENINGS = (5.0, 0.6, 0.2, 0.06, 0.02, 0.005)

# The weights end, and the ring of sky begins, at the first radius in FWHM. A narrower ring is
# noisy; a wider one misses the curvature of a nebula.
_SKY_RING = (2.5, 5.0)

#: The index of the one that compares exposures' flux scales, which seeing hardly changes.
APERTURE = 3

# The relative error of modelled light: a neighbour's in the weights, and a source's own in a gap.
_MODEL_ERROR = 0.03

# That of the light in a saturated core, since the wings that imply it change with the seeing.
_SATURATED_ERROR = 0.2

# A fit is poor if χ² is 4σ high, when a pixel may be off by these shares of its model and of the
# peak. Less flags sound stars; more passes the tracks of cosmic rays in undersampled images.
_PSF_ERRORS = (0.15, 0.03)

# A source is measured if this share of its weighted light is on usable pixels.
_LEAST_KEPT = 0.02

# Stamps are held for this many pixels at a time.
_CHUNK = 500_000

#: One source on one exposure. The variance of its flux has terms from the sky, from photons (for a
#: gain of 1) and from modelled light. ``snr`` is for the PSF, ``sharp_snr`` for a narrower one,
#: and ``pixel_snr`` for the best single pixel.
POINT = np.dtype(
    [(name, "f4", len(SOFTENINGS)) for name in ("flux", "sky", "photons", "modelled")]
    + [
        ("position", float, 2),
        ("snr", "f4"),
        ("sharp_snr", "f4"),
        ("pixel_snr", "f4"),
        ("flags", "i4"),
    ]
)


def weigh(cleaned: Cleaned, known: Array, *, is_modelled: bool = True) -> Array:
    """Return the `POINT` of each source on the image, whose flux in ``known`` is subtracted.

    Unless the neighbours are modelled too, they may raise the ring of sky, so the darkest quarter
    of the pixels within it sets a limit.
    """
    scene, radius = cleaned.scene, max(round(_SKY_RING[1] * cleaned.fwhm), 8)
    inner = round(radius * _SKY_RING[0] / _SKY_RING[1])
    planes = [
        scene.residual,
        scene.model,
        scene.variance * np.float32(cleaned.noise**2),
        scene.saturated,
    ]
    planes = [
        np.pad(p, radius + 1, constant_values=v)
        for p, v in zip(planes, (np.nan, 0, 0, 0), strict=True)
    ]
    width = planes[0].shape[1]
    centers = (np.rint(known["position"]).astype(int) + radius + 1) @ [width, 1]
    square, wide = lattice(range(-inner, inner + 1), 2), lattice(range(-radius, radius + 1), 2)
    is_core = np.hypot(*square.T) < inner + 0.5
    ring = wide[np.abs(np.hypot(*wide.T) - (radius + inner + 1) / 2) <= (radius - inner) / 2]
    points = np.zeros(len(known), POINT)
    for rows in np.array_split(np.arange(len(known)), len(known) * len(wide) // _CHUNK + 1):
        pixels = centers[rows, np.newaxis]
        residual, *others = (plane.take(pixels + square[is_core] @ [width, 1]) for plane in planes)
        around = [plane.take(pixels + ring @ [width, 1]) for plane in planes[:2]]
        sky = _sky(around[0], around[1], cleaned.noise)
        if not is_modelled:
            darkest = np.quantile(
                np.where(np.isnan(residual), sky[:, None], residual), 0.25, axis=1
            )
            sky = np.minimum(sky, darkest + 0.5 * cleaned.noise)
        profiles = scene.stamps(known[rows], inner).reshape(len(rows), len(square))[:, is_core]
        points[rows] = _weighted(known["flux"][rows], profiles, residual - sky[:, None], *others)
    is_near_edge = ~are_inside(known["position"], scene.shape, 1.5 * scene.fwhm)
    points["flags"] |= is_near_edge * SourceFlag.NEAR_EDGE
    return points


def are_too_sharp(points: Array) -> Array:
    """Return which points a hot pixel or a cosmic ray explains better than the PSF does."""
    return np.asarray(np.maximum(points["sharp_snr"] - 0.3, points["pixel_snr"]) > points["snr"])


def _sky(ring: Array, model: Array, noise: float) -> Array:
    """Return the clipped mean of each ring of the residual, away from modelled light."""
    step = ring.shape[1] // 64 + 1
    median = np.nan_to_num(nan_median(ring[:, ::step]))[:, np.newaxis]
    offsets = ring - median
    limits = 4.5 * np.fmax(nan_median(np.abs(offsets[:, ::step])), noise / 2)[:, np.newaxis]
    weights = (np.abs(offsets) < limits) / (1 + np.square(model / (3 * noise)))
    return np.asarray(
        median[:, 0] + _sums(weights, np.nan_to_num(offsets)) / (weights.sum(1) + 1e-30)
    )


def _sums(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("np,np->n", first, second))


def _weighted(
    flux: Array, profiles: Array, residual: Array, model: Array, variance: Array, saturated: Array
) -> Array:
    """Return `POINT` records from arrays of shape (source, pixel)."""
    points, is_usable = np.zeros(len(flux), POINT), np.isfinite(residual)
    residual, shares = np.nan_to_num(residual), (profiles / profiles.max(1, keepdims=True)).clip(0)
    for index, softening in enumerate(SOFTENINGS):
        weights = -np.expm1(shares / np.float32(-softening))
        whole = _sums(weights, profiles)
        weights *= is_usable
        kept = _sums(weights, profiles)
        kept[kept < _LEAST_KEPT * whole] = np.nan
        weights /= kept[:, np.newaxis]
        squares = np.square(weights)
        neighbors, lost = _sums(weights, model) - flux, flux * (whole / kept - 1)
        points["flux"][:, index] = flux + _sums(weights, residual)
        points["sky"][:, index] = _sums(squares, variance)
        points["photons"][:, index] = _sums(squares, model).clip(0)
        points["modelled"][:, index] = _MODEL_ERROR**2 * (neighbors**2 + lost**2)
    light = residual + flux[:, np.newaxis] * profiles
    # The cube of a Gaussian is 0.58 times as wide.
    for name, weights in (("snr", shares * is_usable), ("sharp_snr", shares**3 * is_usable)):
        points[name] = _sums(weights, light) / np.sqrt(_sums(weights**2, variance) + 1e-37)
    is_core = shares > 1 / 16
    pixels = light * (is_usable & (shares > 1 / 4)) / np.sqrt(variance + 1e-37)
    points["pixel_snr"] = pixels.max(axis=1)
    is_saturated = (is_core & saturated).any(axis=1)
    clipped = _sums(saturated, profiles) / profiles.sum(axis=1)
    points["modelled"] += np.square(_SATURATED_ERROR * flux * clipped)[:, np.newaxis]
    best = np.nan_to_num(points["flux"][:, :1]) * profiles
    allowed = (
        variance
        + np.square(_PSF_ERRORS[0] * best)
        + np.square(_PSF_ERRORS[1] * best.max(1, keepdims=True))
    )
    is_near = is_usable & (shares > 1 / 200)
    chi2, count = _sums(is_near, np.square(light - best) / (allowed + 1e-37)), is_near.sum(axis=1)
    points["flags"] = (
        is_saturated * SourceFlag.SATURATED
        + ((is_core & ~is_usable & (variance > 0)).any(axis=1) & ~is_saturated)
        * SourceFlag.MASKED_CORE
        + (chi2 > count + 4 * np.sqrt(2 * count)) * SourceFlag.POOR_FIT
        + np.isnan(points["flux"][:, 0]) * SourceFlag.NO_DATA
    )
    return points
