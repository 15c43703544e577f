"""Decide which peaks are stars, and fit how their size and ellipticity vary over the image.

A *shape* is (ln FWHM, e₁, e₂). Stars share one shape, which varies slowly if at all, whereas
galaxies, blends and saturated stars scatter widely. So the shapes are modelled as a mixture of a
narrow Gaussian about a polynomial in position, and a uniform density of outliers.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from saf_photutils._arrays import Array
from saf_photutils.engine.psf import limits

# The σ of the kernel with which the density of shapes is estimated. Less splits the stars of a
# varying PSF into several modes; more merges them with the smallest galaxies.
_BANDWIDTH = 0.05

# The probability density of the outliers, per unit volume of (ln FWHM, e₁, e₂).
_OTHERS_DENSITY = 2.0

# The least intrinsic scatter of the stars' shapes. Without it, the mixture could collapse onto a
# few shapes that agree by chance.
_LEAST_SCATTER = 0.004

# The polynomial is clipped to its range at the stars, widened on each side by this fraction.
_OVERSHOOT = 0.25


@dataclass(frozen=True)
class Field:
    """(ln FWHM, e₁, e₂) as Legendre polynomials in the position, clipped to ``bounds``."""

    image_shape: tuple[int, ...]
    order: int
    coefficients: Array
    bounds: Array

    @classmethod
    def constant(cls, image_shape: tuple[int, ...], shape: Array) -> "Field":
        """Return the field that has one shape everywhere."""
        return cls(image_shape, 0, np.array([shape]), np.array([shape, shape]))

    def at(self, positions: Array) -> Array:
        """Return the shapes at (n, 2) positions."""
        terms = _terms(positions, self.image_shape, self.order)
        return np.asarray(np.clip(terms @ self.coefficients, *self.bounds))

    def shifted(self, change: Array) -> "Field":
        """Return the field with a constant ``change`` added to (ln FWHM, e₁, e₂)."""
        coefficients = self.coefficients.copy()
        coefficients[0] += change
        return Field(self.image_shape, self.order, coefficients, self.bounds + change)


@dataclass(frozen=True)
class Mixture:
    """A fitted mixture of stars and outliers.

    ``field`` gives the stars' shape, ``chances`` each peak's probability of being a star, and
    ``scatter`` the stars' intrinsic standard deviation about the field.
    """

    field: Field
    chances: Array
    scatter: float
    #: The leave-one-out log-likelihood of the shapes.
    score: float

    @property
    def members(self) -> Array:
        """A mask of the peaks with a probability of at least 0.5, or else of the likeliest."""
        return _members(self.chances)


def stellar_mode(shapes: Array, errors: Array) -> Array:
    """Return the shape of the stars: the well-populated mode of ``shapes`` with the least FWHM.

    The highest mode is not used, since it may be that of the galaxies.
    """
    variances = _BANDWIDTH**2 + errors**2
    kernels = _density(np.square(shapes[:, np.newaxis] - shapes).sum(axis=2), variances)
    densities = kernels.sum(axis=1)
    common = np.flatnonzero(densities >= limits.STELLAR_MODE_SHARE * densities.max())
    mode = shapes[common[shapes[common, 0].argmin()]]
    for _ in range(10):
        weights = _density(np.square(shapes - mode).sum(axis=1), variances) / variances
        mode = weights @ shapes / weights.sum()
    return np.asarray(mode)


def fit_field(positions: Array, shapes: Array, errors: Array, start: Field) -> Mixture:
    """Fit mixtures of rising polynomial order, and return the last that is a clear improvement.

    ``errors`` holds one standard error for each row of ``shapes``. The peaks near the shapes of
    ``start`` are the first guess at the stars.
    """
    squares = np.square(shapes - start.at(positions)).sum(axis=1)
    chances = np.exp(-squares / (2 * (_BANDWIDTH**2 + errors**2)))
    best = last = _fit_mixture(positions, shapes, errors, chances, start.image_shape, 0)
    for order in range(1, limits.PSF_HIGHEST_ORDER + 1):
        if (
            len(shapes) < limits.STARS_PER_TERM * _count_terms(order)
            or order > best.field.order + 2
        ):
            break
        first = chances if order <= start.order else last.chances
        last = _fit_mixture(positions, shapes, errors, first, start.image_shape, order)
        count = last.chances.sum()
        # Lowering the prediction error by a fraction f raises the log-likelihood by -ln(1 - f) for
        # each of a star's three shape parameters.
        needed = max(-3 * count * math.log(1 - limits.ORDER_GAIN), 2 * _count_terms(order))
        if (
            count >= limits.STARS_PER_TERM * _count_terms(order)
            and last.score > best.score + needed
        ):
            best = last
    return best


def _fit_mixture(
    positions: Array,
    shapes: Array,
    errors: Array,
    chances: Array,
    image_shape: tuple[int, ...],
    order: int,
) -> Mixture:
    """Fit a mixture of one order by expectation-maximisation, starting from ``chances``."""
    terms, variance = _terms(positions, image_shape, order), _BANDWIDTH**2
    # The prior keeps the polynomial flat where there is no star.
    prior = np.diag([1e-9] + [10.0] * (terms.shape[1] - 1))
    for _ in range(12 if order else 6):
        weighted = terms.T * (chances / (variance + errors**2))
        hat = np.linalg.solve(weighted @ terms + prior, weighted)
        coefficients = hat @ shapes
        leverages = np.minimum(np.einsum("nt,tn->n", terms, hat), 0.9)
        squares = np.square(shapes - terms @ coefficients).sum(axis=1) / np.square(1 - leverages)
        weights = chances / np.square(variance + errors**2) + 1e-300
        variance = max(np.average(squares / 3 - errors**2, weights=weights), _LEAST_SCATTER**2)
        share = np.clip(chances.mean(), 0.1, 0.9)
        own = share * _density(squares, variance + errors**2)
        total = own + (1 - share) * _OTHERS_DENSITY
        chances = own / total
    fitted = (terms @ coefficients)[_members(chances)]
    slack = _OVERSHOOT * np.ptp(fitted, axis=0)
    bounds = np.array([fitted.min(axis=0) - slack, fitted.max(axis=0) + slack])
    field = Field(image_shape, order, coefficients, bounds)
    return Mixture(field, chances, math.sqrt(variance), float(np.log(total).sum()))


def _members(chances: Array) -> Array:
    return np.asarray(chances >= min(0.5, chances.max()))


def _density(squares: Array, variances: Array) -> Array:
    """Return the density of an isotropic 3-D Gaussian at the squared distances ``squares``."""
    return np.asarray(
        np.exp(np.maximum(-squares / (2 * variances), -200)) / (2 * np.pi * variances) ** 1.5
    )


def _count_terms(order: int) -> int:
    return (order + 1) * (order + 2) // 2


def _terms(positions: Array, image_shape: tuple[int, ...], order: int) -> Array:
    """Return the (position, term) matrix of Legendre polynomials up to a total degree."""
    y, x = ((2 * positions + 1) / image_shape - 1).T
    degrees = np.add.outer(*[np.arange(order + 1)] * 2).ravel()
    return np.asarray(legendre.legvander2d(y, x, (order, order))[:, degrees <= order])
