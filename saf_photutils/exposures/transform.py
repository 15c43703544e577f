"""The map from the reference's pixels to an exposure's, and its fit to matched stars."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import polynomial

from saf_photutils._arrays import Array

# The highest degree of the polynomial. Lower misses the distortion of a wide lens.
_DEGREE = 5

# A distortion is fitted only with this many stars for each of its terms. Fewer let it run wild
# between the stars; more leave sparse fields distorted.
_STARS_PER_TERM = 3

# A star that misses by this many times the median miss has moved, or is another star. For Gaussian
# errors it is 3.5σ.
_OUTLIER = 3.0


@dataclass(frozen=True)
class Transform:
    """A polynomial from (y, x) on a reference of some ``shape`` to (y, x) on an exposure.

    ``terms[i, j]`` multiplies vⁱuʲ, where v and u run from -1 to 1 over the reference's long side.
    """

    shape: tuple[int, ...]
    terms: Array

    @classmethod
    def identity(cls, shape: tuple[int, ...]) -> "Transform":
        """Return the transform that moves nothing."""
        terms = np.zeros((_DEGREE + 1, _DEGREE + 1, 2))
        terms[0, 0] = (np.array(shape) - 1) / 2
        terms[1, 0, 0] = terms[0, 1, 1] = max(shape) / 2
        return cls(shape, terms)

    @property
    def center(self) -> Array:
        """The reference's centre, as an array of one position."""
        return (np.array([self.shape]) - 1) / 2

    @property
    def magnification(self) -> float:
        """The number of the exposure's pixels along one of the reference's, at the centre."""
        return math.sqrt(abs(np.linalg.det(self.jacobians(self.center)[0])))

    def __call__(self, positions: Array) -> Array:
        """Return the exposure's (n, 2) positions for the reference's."""
        return np.asarray(self._powers(positions) @ self.terms.reshape(-1, 2))

    def on_grid(self) -> Array:
        """Return the exposure's y and x for every pixel of the reference, as (2, y, x)."""
        down, along = (
            polynomial.polyvander((2 * np.arange(size) - size + 1) / max(self.shape), _DEGREE)
            for size in self.shape
        )
        return np.asarray(down @ np.moveaxis(self.terms, -1, 0) @ along.T)

    def jacobians(self, positions: Array) -> Array:
        """Return the matrices that turn small offsets on the reference into the exposure's."""
        steps = np.eye(2) / 2
        return np.stack([self(positions + step) - self(positions - step) for step in steps], -1)

    def followed_by(self, matrix: Array, shift: Array) -> "Transform":
        """Return this transform, followed by ``matrix @ position + shift``."""
        terms = self.terms @ matrix.T
        terms[0, 0] += shift
        return replace(self, terms=terms)

    def fitted(self, positions: Array, targets: Array, errors: Array) -> "Transform":
        """Return the transform with the simplest correction that takes positions to targets.

        The corrections are a shift, a similarity and polynomials of rising degree, and the Bayesian
        information criterion chooses. ``errors`` are relative, and outliers are left out.
        """
        misses = (targets - self(positions)) / errors[:, np.newaxis]
        powers = self._powers(positions)
        best, least, n_worse = self, math.inf, 0
        for basis in self._corrections(len(positions)):
            design = (powers @ basis.reshape(len(basis), -1, 2)).transpose(1, 2, 0)
            design, kept = design / errors[:, None, None], np.ones(len(positions), bool)
            for _ in range(3):
                rows = design[kept].reshape(-1, len(basis))
                solution = np.linalg.lstsq(rows.T @ rows, misses[kept].ravel() @ rows, rcond=None)[
                    0
                ]
                left = np.linalg.norm(misses - design @ solution, axis=1)
                limit = _OUTLIER * np.median(left) + 1e-9
                kept = left <= limit
            n, k = misses.size, len(basis)
            variance = np.square(left.clip(1e-6, limit + 1e-6)).sum() / max(n - k, 1)
            if (cost := n * math.log(variance) + k * math.log(n)) < least:
                terms = self.terms + np.tensordot(solution, basis, 1)
                best, least, n_worse = replace(self, terms=terms), cost, 0
            # A lens's distortion is cubic, and needs neither of the two kinds before that.
            elif (n_worse := n_worse + 1) > 1 and k > 12:
                break
        return best

    def _corrections(self, n_stars: int) -> list[Array]:
        """Return, for each kind of correction, the changes of ``terms`` that it can combine."""
        units = np.eye(self.terms.size).reshape(-1, *self.terms.shape)
        degrees = np.indices(self.terms.shape)[:2].sum(axis=0).ravel()
        scaled = self.terms / np.abs(self.terms).max()
        bases = [units[degrees == 0]]
        if n_stars > 1:
            bases.append(np.array([*bases[0], scaled, scaled[..., ::-1] * [1, -1]]))
        polynomials = (units[degrees <= degree] for degree in range(1, _DEGREE + 1))
        return bases + [each for each in polynomials if _STARS_PER_TERM * len(each) < 2 * n_stars]

    def _powers(self, positions: Array) -> Array:
        v, u = np.transpose((positions - self.center) * (2 / max(self.shape)))
        return np.asarray(polynomial.polyvander2d(v, u, [_DEGREE] * 2))


def are_inside(positions: Array, shape: tuple[int, ...], margin: float = 0.0) -> Array:
    """Return which (y, x) positions lie on an image, at least ``margin`` pixels from its edge."""
    return np.asarray(
        ((positions > margin - 0.5) & (positions + margin + 0.5 < shape)).all(axis=-1)
    )
