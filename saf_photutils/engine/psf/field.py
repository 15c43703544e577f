"""Decide which peaks are stars, and fit how their shape varies over the image.

Stars share one shape, which varies slowly if at all. Galaxies, blends and saturated stars scatter
widely and are larger, and only defects are smaller. So the shapes are a mixture of a narrow
Gaussian about a polynomial in position, and a broad density of outliers.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre
from scipy import special
from scipy.spatial import distance

from saf_photutils._arrays import Array
from saf_photutils.engine.psf.stars import ramp

#: The σ of the stars' shapes about their mode, before their variation is fitted. Less splits the
#: stars of a varying PSF into several modes; more merges them with the smallest galaxies.
SHAPE_SCATTER = 0.05

# The density of outliers per unit volume of shape, over the number of stars. Less takes small
# galaxies for stars; more refuses faint stars.
_OUTLIER_DENSITY = 4.0

# The density of peaks that are narrower than the stars, as a share of that. With more, galaxies
# outvote a few stars; with less, one defect does.
_NARROW_SHARE = 0.03

# The density of narrow defects per unit volume of shape, each. With less, smeared cosmic rays
# outvote a few stars; with more, blends outvote undersampled ones.
_DEFECT_DENSITY = 5.0

# Defects seldom have a minor FWHM above this, in pixels. Higher distrusts sharp stars.
_WIDEST_DEFECT = 2.2

# The share of sharp defects that pass for stars of one pixel's width. It falls as FWHM⁻⁴. Lower
# learns a PSF from dark frames; higher refuses undersampled stars.
_LEAK = 0.04

# The polynomial's degree. Lower misses the corners of wide fields; higher is seldom significant.
_DEGREE = 4


@dataclass(frozen=True)
class Field:
    """The stars' shape as Legendre polynomials in position, clipped to ``bounds``."""

    image_shape: tuple[int, ...]
    coefficients: Array
    bounds: Array
    #: Each peak's probability of being a star, and the stars' intrinsic σ about the polynomials.
    chances: Array
    scatter: float

    def at(self, positions: Array) -> Array:
        """Return the shapes at (n, 2) positions."""
        shapes = _terms(positions, self.image_shape)[0] @ self.coefficients
        return np.asarray(np.clip(shapes, *self.bounds))

    def shifted(self, change: Array) -> "Field":
        """Return the field with a constant added to its shapes."""
        coefficients = self.coefficients.copy()
        coefficients[0] += change
        return replace(self, coefficients=coefficients, bounds=self.bounds + change)


def minor_widths(shapes: Array) -> Array:
    """Return the FWHM along the minor axis."""
    return np.asarray(np.exp(shapes[:, 0] - np.hypot(*shapes[:, 1:].T)))


def defect_factors(candidates: Array, sharp_heights: Array) -> tuple[Array, Array]:
    """Return two factors on the candidates' weights, which fall for the detector's own peaks.

    The first is the share of a peak's look-alikes that is not expected from defects, of which a few
    always look like narrow stars. The second falls if the look-alikes all lie alike in their
    pixels, as smeared hot pixels do, but also the stars of some simulations.
    """
    weights, heights, shapes = (candidates[name] for name in ("weight", "height", "shape"))
    widths = minor_widths(shapes)
    variances = 2 * SHAPE_SCATTER**2 + np.add.outer(*[candidates["error"] ** 2] * 2) / 2
    similar = weights * np.exp(-np.minimum(_squared_distances(shapes, shapes) / variances, 99) / 2)
    is_as_high, narrowness = heights > heights[:, np.newaxis] / 2, _narrowness(widths)
    n_sharp = len(sharp_heights) - np.searchsorted(np.sort(sharp_heights), heights / 2)
    n_expected = (_LEAK * n_sharp + 2 / widths**2) / widths**4
    n_expected += 0.06 * narrowness * (is_as_high @ (weights * narrowness))
    reality = np.maximum(1 - n_expected / np.sum(similar * is_as_high, axis=1), 0)
    np.fill_diagonal(similar, 0)
    phases = np.exp(2j * np.pi * candidates["center"])
    coherence = (similar @ phases / phases).real.min(axis=1) / (similar.sum(axis=1) + 1)
    is_aligned = ramp(coherence, 0.4, 0.7) * narrowness
    return reality * (1 - is_aligned * ramp(widths, 1.4, 1.2)), 1 - 0.98 * is_aligned


def _squared_distances(first: Array, second: Array) -> Array:
    return np.asarray(distance.cdist(first, second, "sqeuclidean"))


def _narrowness(widths: Array) -> Array:
    return ramp(widths, _WIDEST_DEFECT, 0.75 * _WIDEST_DEFECT)


def stellar_mode(shapes: Array, errors: Array, weights: Array, *, has_defects: bool) -> Array:
    """Return the one of ``shapes`` that, taken as the stars', makes all the others likeliest."""
    variances, widths = SHAPE_SCATTER**2 + errors**2, minor_widths(shapes)
    trials = np.argsort(errors / weights, kind="stable")[: len(shapes) // 2 + 20]
    own = shapes[trials]
    squares = _squared_distances(own, shapes)
    is_wider = special.expit(np.log(widths / widths[trials, np.newaxis]) / np.sqrt(variances) + 1)
    stars, narrowness = _density(squares, variances), has_defects * _narrowness(widths)
    n_stars = (stars / _density(0 * variances, variances)) @ weights
    # The likelihood is that of a Poisson process of stars, larger sources and defects.
    others = weights.sum() * (is_wider + _NARROW_SHARE)
    others += _DEFECT_DENSITY * (weights @ narrowness) * narrowness
    scores = np.log(n_stars[:, np.newaxis] * stars + others) @ weights - n_stars
    return np.asarray(own[np.argmax(scores)])


def fit_field(
    positions: Array,
    shapes: Array,
    errors: Array,
    weights: Array,
    expected: Array,
    image_shape: tuple[int, ...],
) -> Field:
    """Fit the mixture by expectation-maximisation, from the ``expected`` shape at each position.

    Each degree of the polynomial is shrunk by 1 - (threshold / Δχ²)², or to 0, so that variation
    appears gradually as the evidence for it grows.
    """
    terms, degrees = _terms(positions, image_shape)
    # The prior keeps the polynomial flat where there is no star.
    prior, sizes = np.diag(1e-3 + 10.0 * degrees**2), np.bincount(degrees)
    variance, squares = SHAPE_SCATTER**2, np.square(shapes - expected).sum(axis=1)
    base = np.mean(np.atleast_2d(expected), axis=0)
    shapes = shapes - base
    for _ in range(12):
        own = _density(squares, variance + errors**2)
        chances = own / (own + _OUTLIER_DENSITY)
        members = chances * weights
        precisions = members / (variance + errors**2)
        # In this basis the terms are orthonormal, each to those of lower degree.
        basis = np.linalg.inv(np.linalg.cholesky((terms.T * precisions) @ terms + prior))
        scores = basis @ (terms.T * precisions) @ shapes
        gains = np.bincount(degrees, np.square(scores).sum(axis=1))
        # A degree must beat chance, and explain more of the variance the more the stars scatter.
        needed = 6 * sizes + 10 + members.sum() * (1 + 4 * variance / SHAPE_SCATTER**2) / 10
        shrinkage = np.append(1, 1 - np.square(needed / np.maximum(gains, needed))[1:])[degrees]
        coefficients = basis.T @ (shrinkage[:, np.newaxis] * scores)
        squares = np.square(shapes - terms @ coefficients).sum(axis=1)
        # One imaginary star keeps the mixture from collapsing onto shapes that agree by chance.
        shares = members * np.square(variance / (variance + errors**2))
        excess = max(shares @ (squares / 3 - errors**2), 0) + (SHAPE_SCATTER / 2) ** 2
        variance = min(excess / (shares.sum() + 1), (2 * SHAPE_SCATTER) ** 2)
    fitted, mean = terms @ coefficients, np.average(terms @ coefficients, 0, members + 1e-300)
    # The polynomial may pass its range at the stars by half.
    reached = 1.5 * (fitted - mean) * ramp(members, 0, 0.5)[:, np.newaxis]
    bounds = mean + np.array([reached.min(axis=0), reached.max(axis=0)])
    return Field(image_shape, coefficients, bounds, chances, math.sqrt(variance)).shifted(base)


def _density(squares: Array, variances: Array) -> Array:
    """Return the density of an isotropic 3-D Gaussian at the squared distances ``squares``."""
    exponents = np.maximum(-squares / (2 * variances), -50)
    return np.asarray(np.exp(exponents) / (2 * np.pi * variances) ** 1.5)


def _terms(positions: Array, image_shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the (position, term) matrix of Legendre polynomials, and their rising degrees."""
    y, x = legendre.legvander(((2 * positions + 1) / image_shape - 1).T, _DEGREE)
    degrees, along = np.tril_indices(_DEGREE + 1)
    return y[:, degrees - along] * x[:, along], degrees
