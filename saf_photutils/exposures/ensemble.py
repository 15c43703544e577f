"""Light curves on one flux scale, from every source's measurements on every exposure.

A point's variance is a·sky + g·photons + modelled + (ε·flux)². The steady stars' scatter gives a,
g and ε for each weighting of the pixels, and each source takes the weighting with the least.
Arrays are (source, exposure).
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from scipy import optimize

from saf_photutils._arrays import Array, nan_median
from saf_photutils.engine import SourceFlag
from saf_photutils.exposures.photometry import Measured
from saf_photutils.exposures.weighing import APERTURE, are_too_sharp

# Before the scatter is seen, ε is this for each of `SOFTENINGS`: the wider the weights, the less an
# error of the PSF matters.
_PRIOR_FLOORS = (0.012, 0.009, 0.005, 0.003, 0.002, 0.002)

# The uncertainty of those first guesses, in ln a, ln g and ln ε².
_PRIOR_WIDTHS = np.array([0.2, 0.5, 2.0])

# This many of the brightest stars set the flux scale, from this S/N. Fainter ones only add time.
_N_COMPARISONS, _COMPARISON_SNR = 500, 5.0

# This many of the best tie the light curves to the stack's fluxes. Fewer may be blends.
_N_ANCHORS = 25

# No star is better than this relative error in the first fit of the scale. Less lets a few bright
# variables decide it.
_FIRST_FLOOR = 0.03

# The scale may vary over the field, as flat fields and thin cloud make it, with this many stars for
# each term of its polynomial. With fewer, a star's own change would be taken out.
_STARS_PER_TERM = 10

# A defect is sharper than a star by this Δχ², which no star is at 3σ. Without its best exposure, a
# source is absent below the same S/N.
_SHARPER_CHI2, _PRESENT_SNR = 9.0, 3.0

# Below this FWHM in pixels, some cosmic rays look just like stars. So once this many others have
# been seen, nothing in one exposure only is trusted. Higher loses flares; lower lists rays.
_UNDERSAMPLED, _MANY_RAYS = 2.0, 5


@dataclass(frozen=True)
class LightCurves:
    """Fluxes and errors on the stack's scale, and each exposure's scale over the reference's."""

    flux: Array
    error: Array
    scales: Array

    def mean(self) -> tuple[Array, Array]:
        """Return each source's weighted mean, and its error."""
        return _mean(self.flux, self.error**2)

    def variability(self) -> Array:
        """Return each source's reduced χ² about its mean, which is NaN with under two points."""
        squares = np.square((self.flux - self.mean()[0][:, np.newaxis]) / self.error)
        freedom = np.isfinite(squares).sum(axis=1) - 1.0
        return np.asarray(np.nansum(squares, axis=1) / np.where(freedom > 0, freedom, np.nan))


def _mean(flux: Array, variance: Array) -> tuple[Array, Array]:
    weights = np.where(np.isfinite(flux), 1 / variance, 0)
    totals = np.where(weights.any(axis=1), weights.sum(axis=1), np.nan)
    return np.nansum(weights * flux, axis=1) / totals, totals**-0.5


def light_curves(exposures: list[Measured], known: Array, is_defect: Array) -> LightCurves:
    """Return the light curves of `KNOWN` sources. The first exposure is the reference."""

    def gathered(name: str, index: int) -> Array:
        return np.column_stack([each.points[name][:, index] for each in exposures]).astype(float)

    flags = np.column_stack([each.points["flags"] for each in exposures])
    is_sound = flags & (SourceFlag.SATURATED | SourceFlag.NEAR_EDGE | SourceFlag.NO_DATA) == 0
    is_sound &= ~is_defect[:, np.newaxis]
    rough = np.array([each.alignment.flux_scale for each in exposures])
    units = np.array([each.unit for each in exposures])
    gain = np.median([each.gain for each in exposures] * units) / units
    best, least = np.full((2, *flags.shape), np.nan), np.full(len(flags), np.inf)
    for index, floor in enumerate(_PRIOR_FLOORS):
        flux = gathered("flux", index) / rough
        terms = np.array(
            [gathered(name, index) / rough**2 for name in ("sky", "photons", "modelled")]
        )
        terms[:, np.isnan(flux)] = np.nan
        terms[1] *= gain
        flux, variance, scales, typical = _calibrated(
            flux, terms, floor, is_sound, known["position"]
        )
        is_better = typical < least
        best[:, is_better] = flux[is_better], variance[is_better]
        least[is_better] = typical[is_better]
        if index == APERTURE:
            reported = rough * scales * units / (rough[0] * scales[0] * units[0])
    # The stack and the exposures have learnt different wings, which hold a few percent of a star.
    mean, error = _mean(*best)
    rows = np.argsort(-np.nan_to_num(is_sound.any(axis=1) * mean / error))[:_N_ANCHORS]
    factor = np.nan_to_num(nan_median(known["flux"][rows] / mean[rows]), nan=units[0])
    return LightCurves(factor * best[0], factor * np.sqrt(best[1]), reported)


def _calibrated(
    flux: Array, terms: Array, floor: float, is_sound: Array, positions: Array
) -> tuple[Array, Array, Array, Array]:
    """Return one weighting's fluxes, variances, scales, and each source's typical variance."""
    factors, scales = np.ones(3), np.ones(flux.shape)
    for _ in range(2):
        mean = np.nan_to_num(nan_median(flux / scales))[:, np.newaxis]
        parts = np.array([terms[0], terms[1], np.square(floor * mean) + 0 * flux])
        variance = np.tensordot(factors, parts, 1) + terms[2]
        scales, uncertainty = _scales(flux, variance, is_sound, positions)
        known = terms[2] + uncertainty * mean**2
        deviations = _deviations(
            np.where(is_sound, flux / scales, np.nan), variance + known - terms[2]
        )
        factors = _variance_factors(deviations, parts, known)
    variance = np.tensordot(factors, parts, 1) + known
    # An exposure through cloud or in a gust is worse than its sky says.
    squares = np.square(deviations) / variance
    counts = np.isfinite(squares).sum(axis=0)
    excess = np.nan_to_num(nan_median(squares.T)) / 0.455 - 5 / np.sqrt(np.maximum(counts, 1))
    typical = nan_median(variance)
    return flux / scales, variance * np.maximum(excess, 1), np.median(scales, axis=0), typical


def _deviations(flux: Array, variance: Array) -> Array:
    """Return the deviations from each source's mean, scaled to have the points' own variance."""
    mean, error = _mean(flux, variance)
    shares = 1 - error[:, np.newaxis] ** 2 / variance
    return np.asarray(
        (flux - mean[:, np.newaxis]) / np.sqrt(np.where(shares > 0.01, shares, np.nan))
    )


def _variance_factors(deviations: Array, parts: Array, known: Array) -> Array:
    """Return the factors on ``parts`` that explain the steady stars' scatter at each brightness."""
    variance = parts.sum(axis=0) + known
    squares = np.square(deviations) / variance
    freedom = np.isfinite(squares).sum(axis=1) - 1
    rows = np.argsort(-np.nan_to_num(nan_median(parts[2])), kind="stable")
    rows = rows[freedom[rows] > 0]
    squares, freedom, factors = squares[rows], freedom[rows], np.ones(3)
    shares = np.nanmean([*parts[:, rows], known[rows]] / variance[rows], axis=2)
    chi2 = np.nanmean(squares, axis=1)
    # The bins grow from the few bright stars to the many faint ones.
    labels = np.log2(1 + np.arange(len(rows)) / 6).astype(int)

    def misses(logs: Array, seen: Array, errors: Array, *terms: Array) -> Array:
        ratios = np.append(np.exp(logs), 1) @ terms / seen
        return np.asarray(np.r_[np.log(ratios) / errors, logs / _PRIOR_WIDTHS])

    # Most bright stars may be variable. So each round takes in only those near the last one's law.
    for _ in range(3):
        is_steady = chi2 < (2 + 4 * np.sqrt(2 / freedom)) * (np.append(factors, 1) @ shares)
        bins = [is_steady & (labels == label) for label in np.unique(labels[is_steady])]
        # The median of n squares has a relative error of 2.3 / √n, and no star counts for over 10.
        table = [
            (
                nan_median(squares[own].ravel()) / 0.455 + 1e-6,
                2.3 / freedom[own].clip(max=10).sum() ** 0.5,
                *shares[:, own].mean(axis=1),
            )
            for own in bins
        ]
        if table:
            fit = optimize.least_squares(
                misses, np.log(factors), args=tuple(np.transpose(table)), ftol=1e-3
            )
            factors = np.exp(fit.x)
    return factors


def _scales(flux: Array, variance: Array, is_sound: Array, positions: Array) -> tuple[Array, Array]:
    """Return the scale of each point from the other stars on its exposure, and its variance."""
    mean = nan_median(np.where(is_sound, flux, np.nan))
    snr = np.nan_to_num(mean / np.sqrt(nan_median(variance)))
    rows = np.argsort(-snr, kind="stable")[: min(np.sum(snr > _COMPARISON_SNR), _N_COMPARISONS)]
    if len(rows) == 0:
        return np.ones(flux.shape), np.zeros(flux.shape)
    own, variance = np.where(is_sound, flux, np.nan)[rows], variance[rows]
    level, mean = np.ones(own.shape), mean[rows, np.newaxis]
    scaled = np.nan_to_num(
        (positions - positions[rows].mean(0)) / (np.ptp(positions[rows], axis=0) + 1)
    ).clip(-1, 1)
    basis = polynomial.polyvander2d(scaled[:, 0], scaled[:, 1], [2, 2])[:, [0, 1, 3, 2, 4, 6]]
    for number in range(5):
        # The first rounds give the brightest stars no more weight than the many fainter ones.
        padded = variance + np.square(_FIRST_FLOOR * mean) * 10.0**-number * (number < 3)
        squares = np.square(own - level * mean) / padded
        # A variable star hardly counts, since several may vary together, and nor does an outlier.
        chi2 = np.nansum(squares.clip(max=100), axis=1) / np.isfinite(squares).sum(axis=1)
        typical = max(np.median(chi2), 1)
        doubts = np.maximum(squares / (6 * typical), 1)
        doubts *= np.maximum(chi2 / (1.5 * typical), 1)[:, np.newaxis] ** 4
        weights = np.nan_to_num(mean**2 / (padded * typical * doubts))
        changes = np.nan_to_num(own / mean - 1)
        fits = [_scale_fit(basis, rows, *each) for each in zip(changes.T, weights.T, strict=True)]
        scales, uncertainty, level = (np.column_stack(each) for each in zip(*fits, strict=True))
        mean = _mean(own / level, 1 / (weights + 1e-30))[0][:, np.newaxis]
    return scales, uncertainty


def _scale_fit(basis: Array, rows: Array, changes: Array, weights: Array) -> tuple[Array, ...]:
    """Return one exposure's scales and their variances, and the comparison stars' fitted scales.

    A comparison star's own scale leaves that star out.
    """
    count, options = np.count_nonzero(weights), []
    for size in (1, *(n for n in (3, 6) if count >= _STARS_PER_TERM * n)):
        design = basis[rows, :size]
        covariance = np.linalg.pinv(design.T @ (weights[:, np.newaxis] * design))
        solution = covariance @ (design.T @ (weights * changes))
        cost = weights @ np.square(changes - design @ solution) + size * np.log(max(int(count), 1))
        options.append((cost, size, solution, covariance))
    _, size, solution, covariance = min(options, key=lambda option: option[0])
    design = basis[:, :size]
    fitted, variance = design @ solution, np.einsum("ni,ij,nj->n", design, covariance, design)
    level, others = 1 + fitted[rows], 1 - weights * variance[rows]
    # A star with nothing to compare it with keeps the scale that it had.
    is_alone = others < 1e-6
    others[is_alone] = np.inf
    fitted[rows] = (fitted[rows] - weights * variance[rows] * changes) / others
    variance[rows] /= others
    return 1 + fitted, variance, level


def are_defects(exposures: list[Measured], known: Array) -> Array:
    """Return which sources are unconfirmed, too sharp, or in one exposure and unlike a star."""
    points = np.column_stack(
        [each.points[["snr", "sharp_snr", "pixel_snr", "flags"]] for each in exposures]
    )
    snr, rows = points["snr"], np.arange(len(points))
    with np.errstate(divide="ignore"):
        weights = np.column_stack(
            [e.alignment.flux_scale / np.sqrt(e.points["sky"][:, 0]) for e in exposures]
        )
    weights = np.nan_to_num(weights.astype(float), posinf=0)

    def combined(values: Array) -> Array:
        return np.asarray(
            np.sum(weights * values, axis=1) / (np.linalg.norm(weights, axis=1) + 1e-300)
        )

    total, sharp = combined(snr), combined(points["sharp_snr"])
    best = np.argmax(snr * (weights > 0), axis=1)
    own, weight = points[rows, best], weights[rows, best]
    weights[rows, best] = 0
    # The others would have this S/N if the source were as bright in them as in its best exposure.
    expected, rest = own["snr"] * np.linalg.norm(weights, axis=1) / (weight + 1e-300), combined(snr)
    is_once = rest < np.clip(expected / 10, _PRESENT_SNR, 2 * _PRESENT_SNR)
    is_once &= (expected > rest + _PRESENT_SNR) & (own["snr"] > 2 * _PRESENT_SNR)
    is_odd = (
        are_too_sharp(own) | (own["flags"] & SourceFlag.POOR_FIT > 0) | known["spread"].any(axis=1)
    )
    if np.count_nonzero(is_once & is_odd) >= _MANY_RAYS:
        is_odd |= np.array([each.fwhm < _UNDERSAMPLED for each in exposures])[best]
    is_absent = (total < _PRESENT_SNR) & weights.any(axis=1) & ~is_once
    return np.asarray((is_once & is_odd) | is_absent | (sharp**2 > total**2 + _SHARPER_CHI2))
