"""The PSF model: a Moffat profile, two wing terms, and splines for the remaining structure.

It is a function of u = A · offset, the offset from the star in units of the FWHM. The matrix A
holds a star's size and ellipticity, so that one model serves the whole image.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine.core.splines import sample_spline

#: A spline's knots lie within this many spacings of the centre, on a square grid of this side.
KNOT_RADIUS, KNOT_SIDE = 11.4, 29

# (a, n) of the two wing terms, each proportional to u⁴ / (a² + u²)^n. The second is the *aureole*,
# which falls as u⁻³ like diffracted and scattered light. The first absorbs the diffraction rings,
# which would otherwise be mistaken for an aureole. With a smaller a, the wings become degenerate
# with the core.
_WINGS = ((2.2, 5.0), (2.5, 3.5))

# A Moffat profile with less than this 1 / β is a Gaussian to a part in 10⁵.
_LEAST_SOFTNESS = 1e-5


def rounding_matrices(shapes: Array) -> Array:
    """Return the matrices A that map (y, x) offsets in pixels to u, in which the PSF is round.

    ``shapes`` holds rows of (ln FWHM, e₁, e₂), where e₁ stretches y and e₂ the diagonal. The major
    and minor FWHM are FWHM · exp(±|e|).
    """
    size, first, second = np.moveaxis(shapes, -1, 0)
    stretch = np.hypot(first, second) + 1e-12
    even, odd = np.cosh(stretch), np.sinh(stretch) / stretch
    rows = [[even - odd * first, -odd * second], [-odd * second, even + odd * first]]
    return np.moveaxis(np.exp(-size) * np.array(rows), (0, 1), (-2, -1))


@dataclass
class Spline:
    """A 2-D cubic B-spline with knots ``spacing`` FWHM apart.

    ``knots`` holds the coefficients, which are 0 within ``hole`` spacings of the centre.
    """

    spacing: float
    hole: float
    knots: Array = field(default_factory=lambda: np.zeros((KNOT_SIDE,) * 2, np.float32))


@dataclass
class Model:
    """(1 + c·u²)^-β + Σ w·(u/a)⁴ / (1 + (u/a)²)^n + Σ splines, where c gives a FWHM of 1."""

    #: 1 / β (the *softness*, which is 0 for a Gaussian), and then the amplitude w of each wing.
    terms: Array = field(default_factory=lambda: np.zeros(1 + len(_WINGS)))
    splines: list[Spline] = field(default_factory=list)

    @property
    def has_wings(self) -> bool:
        """Whether the profile without the splines is more than a Gaussian."""
        return bool(self.terms.any())

    def smooth(self, squares: Array) -> tuple[Array, Array]:
        """Return the profile without the splines at u² = ``squares``, and its derivative in u²."""
        values, slopes = _moffat(squares, self.terms[0])
        for weight, (radius, power) in zip(self.terms[1:], _WINGS, strict=True):
            if weight:
                wings = weight * _wing(squares, radius, power)
                values += wings
                slopes += wings * (2 / (squares + 1e-30) - power / (radius**2 + squares))
        return values, slopes

    def derivatives(self, squares: Array) -> list[Array]:
        """Return the derivatives of `smooth` with respect to `terms`, at u² = ``squares``."""
        step = 1e-3
        lower, upper = (_moffat(squares, self.terms[0] + s)[0] for s in (0, step))
        return [(upper - lower) / step, *(_wing(squares, *shape) for shape in _WINGS)]

    def evaluate(self, u: Array) -> tuple[Array, Array, Array]:
        """Return the model, its gradient in u, and its value without splines, at (2, ...) u."""
        smooth, slopes = self.smooth(u[0] ** 2 + u[1] ** 2)
        values, gradient = smooth, 2 * slopes * u
        for spline in self.splines:
            if spline.knots.any():
                found = sample_spline(spline.knots, u.reshape(2, -1) / spline.spacing)
                values = values + found[0].reshape(values.shape)
                gradient += found[1:].reshape(u.shape) / spline.spacing
        return values, gradient, smooth

    @property
    def n_knots(self) -> int:
        """The number of knots in use."""
        return sum(int(np.count_nonzero(spline.knots)) for spline in self.splines)


def _moffat(squares: Array, softness: float) -> tuple[Array, Array]:
    softness = max(softness, _LEAST_SOFTNESS)
    scale = 4 * math.expm1(softness * math.log(2))
    base = 1 + scale * squares
    # The floor on the exponent avoids subnormal numbers, whose arithmetic is slow.
    values = np.exp(np.maximum(np.log(base) * (-1 / softness), -60))
    return values, values / base * (-scale / softness)


def _wing(squares: Array, radius: float, power: float) -> Array:
    """Return s² / (1 + s)^power, where s = squares / radius²."""
    scaled = squares / radius**2
    return np.asarray(np.square(scaled) * np.exp(-power * np.log(1 + scaled)))
