"""Refine an exposure's transform and flux scale, by fitting the reference's stars on it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from saf_photutils._arrays import Array
from saf_photutils.engine import KNOWN
from saf_photutils.exposures.frames import Cleaned, UnusableError
from saf_photutils.exposures.transform import Transform, are_inside
from saf_photutils.exposures.weighing import APERTURE, weigh

# A source is a star if an aperture shows at most this much more of it than the PSF does, and twice
# its error. Less takes the PSF's errors for galaxies.
_EXCESS_LIGHT = 0.05

# A star aligns two exposures if it has this S/N in both. Lower lets noise pull the fit; higher
# refuses exposures through cloud.
_ALIGNING_SNR = 4.0

# No star counts for more than one of this S/N, since errors of the PSF then limit it.
_BEST_SNR = 60.0


@dataclass(frozen=True)
class Stars:
    """The stars that align exposures: their `KNOWN` records on the reference, and their S/N."""

    known: Array
    snr: Array
    is_compact: Array


@dataclass(frozen=True)
class Alignment:
    """How an exposure relates to the reference, from ``n_stars`` that miss by ``rms`` pixels."""

    transform: Transform
    flux_scale: float = 1.0
    n_stars: int = 0
    rms: float = 0.0


def own_stars(cleaned: Cleaned, peaks: Array) -> Stars:
    """Fit the exposure's own peaks, and return those by which others can be aligned to it."""
    known = np.zeros(len(peaks), KNOWN)
    known["position"], known["flux"] = peaks["position"], peaks["snr"] * cleaned.flux_error
    rows, known, point_flux = _fit(cleaned, known)
    if len(rows) == 0:
        raise UnusableError("it shows no unsaturated star")
    is_compact = known["flux"] < (1 + _EXCESS_LIGHT) * point_flux + 2 * cleaned.flux_error
    return Stars(known, point_flux / cleaned.flux_error, is_compact)


def align(cleaned: Cleaned, stars: Stars, rough: Alignment) -> Alignment:
    """Fit the reference's stars here, and return the transform and flux scale that result."""
    known = stars.known.copy()
    known["position"] = rough.transform(known["position"])
    # Until the scale is known, the two exposures are taken to be equally deep.
    known["flux"] = stars.snr * cleaned.flux_error
    rows, fitted, point_flux = _fit(cleaned, known)
    if len(rows) == 0:
        raise UnusableError("it shares no unsaturated star with the reference")
    own, snr = stars.known[rows], point_flux / cleaned.flux_error
    errors = np.sqrt(snr**-2 + stars.snr[rows] ** -2 + _BEST_SNR**-2)
    transform = rough.transform.fitted(own["position"], fitted["position"], errors)
    misses = np.linalg.norm(transform(own["position"]) - fitted["position"], axis=1)
    # The share of a galaxy that a point takes depends on the seeing.
    ratios, weights = fitted["flux"] / own["flux"], errors**-2 * (stars.is_compact[rows] + 0.01)
    order = np.argsort(ratios)
    totals = np.cumsum(weights[order]) - weights[order] / 2
    scale = float(np.interp(weights.sum() / 2, totals, ratios[order]))
    return Alignment(transform, scale, len(rows), float(np.median(misses)) / math.log(2) ** 0.5)


def _fit(cleaned: Cleaned, known: Array) -> tuple[Array, Array, Array]:
    """Fit and subtract stars. Return the sound ones' indices, records and fitted fluxes.

    The records have an aperture's flux.
    """
    scene, reach = cleaned.scene, 2 * round(cleaned.fwhm) + 1
    rows = np.flatnonzero(are_inside(known["position"], cleaned.shape, cleaned.fwhm))
    pixels = tuple(np.rint(known["position"][rows]).astype(int).T)
    is_spoilt = ndimage.maximum_filter(scene.saturated, reach)
    is_spoilt |= ndimage.uniform_filter(np.isnan(scene.residual).astype("f4"), reach) > 0.3
    rows = rows[~is_spoilt[pixels]]
    scene.subtract(np.concatenate([known[rows], scene.saturated_stars]))
    scene.refit(np.arange(len(rows)), recentres=True)
    fitted = scene.sources[: len(rows)]
    moves = np.linalg.norm(fitted["position"] - known["position"][rows], axis=1)
    is_sound = (fitted["flux"] > _ALIGNING_SNR * cleaned.flux_error) & (moves < cleaned.fwhm)
    is_sound &= are_inside(fitted["position"], cleaned.shape)
    rows, fitted = rows[is_sound], fitted[is_sound]
    point_flux, fitted["flux"] = fitted["flux"].copy(), weigh(cleaned, fitted)["flux"][:, APERTURE]
    is_sound = fitted["flux"] > 0
    return rows[is_sound], fitted[is_sound], point_flux[is_sound]
