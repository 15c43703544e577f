"""Which peaks are stars, and how the stars' size and ellipticity change over the field.

Stars share one shape, which changes slowly if at all. Galaxies, blends and saturated stars each
have their own, so the shapes are a mixture of a narrow Gaussian and a broad floor.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from saf_photutils._arrays import Array
from saf_photutils.engine import tuning

# Shapes within about this of each other make one mode. Less splits the stars of a varying PSF;
# more joins them to the smallest galaxies.
_BANDWIDTH = 0.05

# The density of the shapes that are not stars', in a unit volume of (ln FWHM, e₁, e₂).
_OTHERS_DENSITY = 2.0

# The stars' scatter is taken to be at least this, or a few that agree by chance would be the only.
_LEAST_SCATTER = 0.004

# Beyond the stars, a polynomial may leave their range by this share of it.
_OVERSHOOT = 0.25


@dataclass(frozen=True)
class Field:
    """(ln FWHM, e₁, e₂) as polynomials over an image, held within bounds."""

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
        """Return the field with a change that is the same everywhere."""
        coefficients = self.coefficients.copy()
        coefficients[0] += change
        return Field(self.image_shape, self.order, coefficients, self.bounds + change)


@dataclass(frozen=True)
class Mixture:
    """The stars' field, each shape's probability of being a star's, and their scatter about it."""

    field: Field
    chances: Array
    scatter: float
    #: The log-likelihood of the shapes, each as predicted by all the others.
    score: float

    @property
    def members(self) -> Array:
        """Which shapes are more probably stars' than not, or else the likeliest."""
        return _members(self.chances)


def stellar_mode(shapes: Array, errors: Array) -> Array:
    """Return the smallest shape that many peaks share. The commonest may be that of galaxies."""
    variances = _BANDWIDTH**2 + errors**2
    kernels = _density(np.square(shapes[:, np.newaxis] - shapes).sum(axis=2), variances)
    densities = kernels.sum(axis=1)
    common = np.flatnonzero(densities >= tuning.STELLAR_MODE_SHARE * densities.max())
    mode = shapes[common[shapes[common, 0].argmin()]]
    for _ in range(10):
        weights = _density(np.square(shapes - mode).sum(axis=1), variances) / variances
        mode = weights @ shapes / weights.sum()
    return np.asarray(mode)


def fit_field(positions: Array, shapes: Array, errors: Array, start: Field) -> Mixture:
    """Return the mixture of the lowest order that predicts the stars' shapes well."""
    squares = np.square(shapes - start.at(positions)).sum(axis=1)
    chances = np.exp(-squares / (2 * (_BANDWIDTH**2 + errors**2)))
    best = last = _fit_mixture(positions, shapes, errors, chances, start.image_shape, 0)
    for order in range(1, tuning.PSF_HIGHEST_ORDER + 1):
        if (
            len(shapes) < tuning.STARS_PER_TERM * _count_terms(order)
            or order > best.field.order + 2
        ):
            break
        first = chances if order <= start.order else last.chances
        last = _fit_mixture(positions, shapes, errors, first, start.image_shape, order)
        count = last.chances.sum()
        # A fall of the error by a share f gains -ln(1 - f) in each of a star's three numbers.
        needed = max(-3 * count * math.log(1 - tuning.ORDER_GAIN), 2 * _count_terms(order))
        if (
            count >= tuning.STARS_PER_TERM * _count_terms(order)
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
    """Fit by expectation and maximisation."""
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
    """Return a round Gaussian's density in three dimensions."""
    return np.asarray(
        np.exp(np.maximum(-squares / (2 * variances), -200)) / (2 * np.pi * variances) ** 1.5
    )


def _count_terms(order: int) -> int:
    return (order + 1) * (order + 2) // 2


def _terms(positions: Array, image_shape: tuple[int, ...], order: int) -> Array:
    y, x = ((2 * positions + 1) / image_shape - 1).T
    degrees = np.add.outer(*[np.arange(order + 1)] * 2).ravel()
    return np.asarray(legendre.legvander2d(y, x, (order, order))[:, degrees <= order])
