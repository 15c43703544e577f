"""Fit a spline to what the stars' residuals have in common."""

import numpy as np
from scipy import ndimage

from saf_photutils._arrays import Array, lattice
from saf_photutils.engine import tuning
from saf_photutils.engine.core import sample_spline, solve_reduced, spline_normal, spline_sums
from saf_photutils.engine.psf.model import KNOT_RADIUS, KNOT_SIDE, Model, Spline
from saf_photutils.engine.psf.stars import N_OWN, SKY, Linearised, Stars, normal_equations

_KNOT_RADII = np.hypot(*lattice(range(-(KNOT_SIDE // 2), KNOT_SIDE // 2 + 1), 2).T)

# For a cubic B-spline B in two dimensions, ∫B² and ∫(B * B)².
_OWN_OVERLAP, _TOTAL_OVERLAP = 0.23, 0.117

# The evidence for a knot is averaged over a Gaussian of this deviation, in knots.
_NEIGHBOURHOOD = 1.3

# In the core, neighbouring knots give this many independent measures of the stars' scatter. Farther
# out a cloud or a neighbour spans them all.
_POOLED = 4

# The prior's weight on the differences of neighbouring knots, over that on their values. With
# less, a few undersampled stars leave dips at the sub-pixel offsets that none of them has.
_SMOOTHNESS = 1.0

# There are two to this many passes, until no knot changes by more than this share of the peak.
_MOST_PASSES, _SETTLED = 4, 0.03

# A change of the spline can mimic one of every star's flux or centre. Marginalising only this
# share of those keeps both where they are. From 0.95 they drift; much less converges slowly.
_MARGINALISED = 0.7


def fit_splines(stars: Stars, model: Model) -> float:
    """Fit the stars and each spline in turn. Return the χ² of the stars' light."""
    for number in range(_MOST_PASSES):
        before = model.splines[0].knots
        fit, variances, _ = stars.step(model, N_OWN)
        weights = stars.weights(fit, variances)
        # The sky stays as it is, or the outer splines could trade any amount of flux with it.
        fit.jacobian = fit.jacobian[:, : SKY.start]
        normal = normal_equations(fit, weights)[0]
        for spline in model.splines:
            _step(spline, stars, fit, weights, normal)
        change = np.abs(model.splines[0].knots - before).max()
        if model.n_knots == 0 or (number > 0 and change < _SETTLED):
            break
    return float(np.sum(weights * np.square(stars.parameters[:, :1] * fit.values)))


def _step(spline: Spline, stars: Stars, fit: Linearised, weights: Array, normal: Array) -> None:
    """Take one Gauss-Newton step of a spline's knots, and take it out of the fit's residual.

    The residual must be that of the stars' best parameters, whose normal matrices are given.
    """
    radii = np.hypot(*fit.u).min(axis=0) / spline.spacing
    cells = np.flatnonzero((radii < KNOT_RADIUS + 2) & (radii > spline.hole - 4))
    if len(cells) == 0:
        return
    points = np.ascontiguousarray(fit.u[:, :, cells]) / spline.spacing
    heights = stars.parameters[:, :1]
    weighted = heights * weights[:, cells]
    present = _values(spline.knots, points)
    # The weights hold the model's error too, so the pull of the noise alone is summed apart.
    columns = np.stack(
        [
            fit.residual[:, cells] + heights * present,
            np.broadcast_to(heights, present.shape),
            weighted / stars.layout.areas[cells],
        ],
        axis=1,
    )
    sums = spline_sums(KNOT_SIDE, points, np.ascontiguousarray(columns * weighted[:, np.newaxis]))
    variances = _prior_variances(*np.moveaxis(sums, 2, 0), pooled=1 if spline.hole else _POOLED)
    is_free = (variances > 0) & (_KNOT_RADII < KNOT_RADIUS) & (spline.hole <= _KNOT_RADII)
    knots = np.zeros(KNOT_SIDE**2)
    if is_free.any():
        grid = is_free.reshape(KNOT_SIDE, KNOT_SIDE)
        # The knots that drop out give their light back first.
        kept = np.where(grid, spline.knots, 0)
        residual = fit.residual[:, cells] + heights * (present - _values(kept, points))
        columns = np.concatenate([residual[:, np.newaxis], fit.jacobian[:, :, cells]], axis=1)
        sums = spline_sums(KNOT_SIDE, points, np.ascontiguousarray(columns * weighted[:, None]))
        sums = sums[:, is_free].swapaxes(1, 2)
        rows = np.linalg.inv(np.linalg.cholesky(normal / _MARGINALISED)) @ sums[:, 1:]
        prior = _prior_precision(variances, is_free)
        matrix = spline_normal(grid, points.reshape(2, -1), (heights * weighted).ravel())
        pull = sums[:, 0].sum(axis=0) - (prior * kept[grid]).sum(axis=1)
        step = solve_reduced(matrix + prior, rows.reshape(-1, len(pull)), pull)
        knots[is_free] = kept[grid] + step
    spline.knots = knots.reshape(KNOT_SIDE, KNOT_SIDE).astype(np.float32)
    change = heights * (_values(spline.knots, points) - present)
    fit.residual[:, cells] -= change * stars.has_data[:, cells]


def _values(knots: Array, points: Array) -> Array:
    if not knots.any():
        return np.zeros(points.shape[1:])
    return np.asarray(sample_spline(knots, points.reshape(2, -1))[0].reshape(points.shape[1:]))


def _prior_variances(pulls: Array, totals: Array, noises: Array, *, pooled: int) -> Array:
    """Return each knot's prior variance, from (star, knot) sums of residuals, weights and noise.

    A pull counts only as far as it exceeds the stars' scatter about it. So a neighbour of one star
    counts for nothing, and for a true Moffat profile nearly every knot stays 0.
    """
    pull, total = pulls.sum(axis=0), totals.sum(axis=0) + 1e-300
    shares = totals / total
    freedom = np.maximum(1 - np.square(shares).sum(axis=0), 1e-9)
    scatter = np.square(pulls - shares * pull).sum(axis=0) / freedom
    noise = np.maximum(scatter, _OWN_OVERLAP * noises.sum(axis=0) + 1e-300)
    # The scatter of a few stars is rough, so Student's t² becomes the χ² that is as improbable.
    degrees = pooled * freedom / (1 - freedom + 1e-9)
    chi2 = np.maximum(degrees - 0.5, 0) * np.log1p(pull**2 / noise / degrees)
    evidence, power = (
        ndimage.gaussian_filter(values.reshape(KNOT_SIDE, KNOT_SIDE), _NEIGHBOURHOOD)
        for values in (chi2, pull**2 / noise)
    )
    low, high = tuning.KNOT_EVIDENCE
    regions = ndimage.label(evidence > low)[0]
    is_used = np.isin(regions, regions[evidence > high]).ravel() & (total > 1e-9 * total.max())
    excess = np.where(is_used, np.maximum(power.ravel() - low, 0), 0)
    return np.asarray(excess * noise / (_TOTAL_OVERLAP * total**2 + 1e-300))


def _prior_precision(variances: Array, is_free: Array) -> Array:
    """Return the matrix of Σ c² / s + smoothness · Σ (c - c')² / √(s·s') over neighbours."""
    free = np.flatnonzero(is_free)
    numbers, roots = np.cumsum(is_free) - 1, variances[free] ** -0.5
    precision = np.diag(roots**2)
    for step in (1, KNOT_SIDE):
        first = free[is_free[free + step]]
        first, second = numbers[first], numbers[first + step]
        weights = _SMOOTHNESS * roots[first] * roots[second]
        for one, other in ((first, second), (second, first)):
            precision[one, one] += weights
            precision[one, other] -= weights
    return precision
