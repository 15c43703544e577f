"""Fit splines to the part of the residuals that all the stars have in common."""

import numpy as np
from scipy import ndimage

from saf_photutils._arrays import Array, lattice
from saf_photutils.engine.core.splines import sample_spline, spline_normal, spline_sums
from saf_photutils.engine.psf import limits
from saf_photutils.engine.psf.model import KNOT_RADIUS, KNOT_SIDE, Model, Spline
from saf_photutils.engine.psf.stars import N_OWN, SKY, Linearised, Stars, normal_equations

_KNOT_RADII = np.hypot(*lattice(range(-(KNOT_SIDE // 2), KNOT_SIDE // 2 + 1), 2).T)

# For a cubic B-spline B in two dimensions, ∫B² and ∫(B * B)².
_OWN_OVERLAP, _TOTAL_OVERLAP = 0.23, 0.117

# The χ² of the knots is smoothed with a Gaussian of this σ, in knot spacings.
_NEIGHBOURHOOD = 1.3

# In the finest spline, neighbouring knots give this many independent estimates of the stars'
# scatter, which multiplies its degrees of freedom. Farther out, one cloud or neighbour spans them
# all.
_POOLED = 4

# The prior's weight on the differences of neighbouring knots, over that on their values. With
# less, a few undersampled stars leave dips at the sub-pixel offsets that none of them has.
_SMOOTHNESS = 1.0

# The most passes. From the second, the fit ends once no knot of the finest spline changes by this
# fraction of the PSF's peak.
_MOST_PASSES, _SETTLED = 4, 0.03

# A change of the spline is degenerate with a change of every star's flux or centre. Marginalising
# only this fraction of those parameters damps the degeneracy. From 0.95 the fit drifts; with much
# less it converges slowly.
_MARGINALISED = 0.7


def fit_splines(stars: Stars, model: Model) -> float:
    """Fit the stars' parameters and each of the model's splines in turn, in place.

    Return the stars' total (S/N)², Σ weight·(height·model)².
    """
    for number in range(_MOST_PASSES):
        before = model.splines[0].knots
        fit, variances, _ = stars.step(model, N_OWN)
        weights = stars.weights(fit, variances)
        # The sky is not marginalised, since it is degenerate with the flux in the outer splines.
        fit.jacobian = fit.jacobian[:, : SKY.start]
        normal = normal_equations(fit, weights)[0]
        for spline in model.splines:
            _step(spline, stars, fit, weights, normal)
        change = np.abs(model.splines[0].knots - before).max()
        if model.n_knots == 0 or (number > 0 and change < _SETTLED):
            break
    return float(np.sum(weights * np.square(stars.parameters[:, :1] * fit.values)))


def _step(spline: Spline, stars: Stars, fit: Linearised, weights: Array, normal: Array) -> None:
    """Take one Gauss-Newton step of a spline's knots, and update ``fit.residual`` to match.

    The residual must be at the stars' best-fitting parameters. ``normal`` holds each star's JᵀWJ
    for its height and centre.
    """
    radii = np.hypot(*fit.u).min(axis=0) / spline.spacing
    cells = np.flatnonzero((radii < KNOT_RADIUS + 2) & (radii > spline.hole - 4))
    if len(cells) == 0:
        return
    points = np.ascontiguousarray(fit.u[:, :, cells]) / spline.spacing
    heights = stars.parameters[:, :1]
    weighted = heights * weights[:, cells]
    present = _values(spline.knots, points)
    # The three sums for `_prior_variances`. The weights include the model's error, so the variance
    # from pixel noise alone needs a sum of its own.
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
        # Add the knots that are no longer free back to the residual first.
        kept = np.where(grid, spline.knots, 0)
        residual = fit.residual[:, cells] + heights * (present - _values(kept, points))
        columns = np.concatenate([residual[:, np.newaxis], fit.jacobian[:, :, cells]], axis=1)
        sums = spline_sums(KNOT_SIDE, points, np.ascontiguousarray(columns * weighted[:, None]))
        sums = sums[:, is_free].swapaxes(1, 2)
        rows = np.linalg.inv(np.linalg.cholesky(normal / _MARGINALISED)) @ sums[:, 1:]
        prior = _prior_precision(variances, is_free)
        matrix = spline_normal(grid, points.reshape(2, -1), (heights * weighted).ravel())
        pull = sums[:, 0].sum(axis=0) - (prior * kept[grid]).sum(axis=1)
        rows = rows.reshape(-1, len(pull))
        step = np.linalg.solve(matrix + np.triu(matrix, 1).T + prior - rows.T @ rows, pull)
        knots[is_free] = kept[grid] + step
    spline.knots = knots.reshape(KNOT_SIDE, KNOT_SIDE).astype(np.float32)
    change = heights * (_values(spline.knots, points) - present)
    fit.residual[:, cells] -= change * stars.has_data[:, cells]


def _values(knots: Array, points: Array) -> Array:
    if not knots.any():
        return np.zeros(points.shape[1:])
    return np.asarray(sample_spline(knots, points.reshape(2, -1))[0].reshape(points.shape[1:]))


def _prior_variances(pulls: Array, totals: Array, noises: Array, *, pooled: int) -> Array:
    """Return each knot's prior variance, which is 0 for a knot that is not significant.

    The arguments have the shape (star, knot). With the knot's basis function B, the weight w, the
    star's height h and the residual r without this spline, they are the sums over cells of B·w·h·r,
    B·w·h² and B·(w·h)² / area.

    A knot's summed residual counts only as far as it exceeds the star-to-star scatter. So a
    neighbour of one star has no effect, and for a true Moffat profile nearly every knot stays 0.
    """
    pull, total = pulls.sum(axis=0), totals.sum(axis=0) + 1e-300
    shares = totals / total
    freedom = np.maximum(1 - np.square(shares).sum(axis=0), 1e-9)
    scatter = np.square(pulls - shares * pull).sum(axis=0) / freedom
    noise = np.maximum(scatter, _OWN_OVERLAP * noises.sum(axis=0) + 1e-300)
    # The scatter of a few stars is uncertain, so convert Student's t² to the χ² of equal p-value.
    degrees = pooled * freedom / (1 - freedom + 1e-9)
    chi2 = np.maximum(degrees - 0.5, 0) * np.log1p(pull**2 / noise / degrees)
    evidence, power = (
        ndimage.gaussian_filter(values.reshape(KNOT_SIDE, KNOT_SIDE), _NEIGHBOURHOOD)
        for values in (chi2, pull**2 / noise)
    )
    low, high = limits.KNOT_EVIDENCE
    regions = ndimage.label(evidence > low)[0]
    is_used = np.isin(regions, regions[evidence > high]).ravel() & (total > 1e-9 * total.max())
    excess = np.where(is_used, np.maximum(power.ravel() - low, 0), 0)
    return np.asarray(excess * noise / (_TOTAL_OVERLAP * total**2 + 1e-300))


def _prior_precision(variances: Array, is_free: Array) -> Array:
    """Return the inverse covariance of the prior on the free knots.

    Its quadratic form is Σ c² / s + smoothness · Σ (c - c')² / √(s·s'), for coefficients c with
    prior variances s. The second sum is over adjacent knots.
    """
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
