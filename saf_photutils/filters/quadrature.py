"""Fourier transforms and integrals of radial functions, by quadrature.

Radii ``x`` are in units of the profile's scale, and wavenumbers ``y`` in their
inverse. The transform is symmetric, so it is its own inverse.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from saf_photutils._values import FloatArray
from saf_photutils.profiles import Profile

# The oscillating tail of a transform is faded out over this phase x * y, which
# errs by exp(-width**2 / 4) for a smooth function. More only costs nodes.
_FADE_WIDTH = 12.0
# The quadrature nodes' step in log phase, and the phase beyond which they are evenly spaced. A
# smooth function needs fewer nodes; this step resolves the edges of tabulated profiles.
_NODE_STEP, _NODE_KNEE = 0.0125, 8.0
# ln(innermost phase / _NODE_KNEE): low enough to resolve a function's core at the lowest wavenumber
# of the table.
_FIRST_NODE = -42.0
# A sum below this share of its terms' sizes is rounding error, which a steep
# spectrum would magnify. A higher share would cut off real tails.
_ROUNDING = 3e-14
# A table's range, in decades of wavenumber times FWHM. It is continued as a
# power law, so the ends must lie far from any feature of profile or spectrum.
_DECADES = (-8, 4)
# Rows in each decade: the spline's error, about 1e-8, goes as the -4th power.
_ROWS_A_DECADE = 80
# A logarithmic slope smaller than this counts as flat. It is above the
# quadrature's noise, and below what any practical power law has.
FLAT_SLOPE = 0.01
# An integrand below this fraction of its integral needs no extrapolation, whatever its slope.
_NEGLIGIBLE = 1e-13


def sphere_area(ndim: int) -> float:
    """Return the area of the unit sphere: 2, 2 pi and 4 pi for 1, 2 and 3 dimensions."""
    return float(2 * math.pi ** (ndim / 2) / math.gamma(ndim / 2))


def divergence(*, at_low_wavenumber: bool) -> ValueError:
    """Return the error for a filter whose integrals do not converge."""
    if at_low_wavenumber:
        return ValueError(
            "The filter's integrals diverge at low wavenumber: on large scales the profile is "
            "too strong for this spectrum. Steepen its wings, as the cutoff_radius of "
            "MultiquadricProfile does."
        )
    return ValueError(
        "The filter's integrals diverge at high wavenumber: the profile is too sharp for this "
        "spectrum. Add white noise to the spectrum, or use a smoother profile."
    )


@cache
def _rule(ndim: int) -> tuple[FloatArray, FloatArray]:
    """Return phases, and the weights that give a transform and its derivative in log scale."""
    end = 12 * _FADE_WIDTH
    t = np.arange(_FIRST_NODE, end / _NODE_KNEE, _NODE_STEP)
    z = _NODE_KNEE * np.logaddexp(0, t)
    fade = special.erfc((z - end / 2) / _FADE_WIDTH) / 2
    measure = _NODE_STEP * _NODE_KNEE * special.expit(t) * z ** (ndim / 2) * fade
    wave = special.jv(ndim / 2 - 1, z)
    return z, measure * np.array([wave, ndim * wave - z * special.jv(ndim / 2, z)])


def _transform(
    function: Callable[[FloatArray], FloatArray], points: FloatArray, ndim: int
) -> FloatArray:
    """Return the transform and its derivative in log scale, at a list of positive points."""
    z, weights = _rule(ndim)
    sizes = np.abs(weights)
    result = np.empty((2, points.size))
    for index, point in enumerate(points):
        with np.errstate(over="ignore"):
            values = function(z / point)
        total = weights @ values
        total[np.abs(total) < _ROUNDING * (sizes @ np.abs(values))] = 0
        result[:, index] = total / point**ndim
    return result


def transform(
    function: Callable[[FloatArray], FloatArray], points: FloatArray, ndim: int
) -> FloatArray:
    """Return the transform of a radial function at positive points of any shape."""
    distinct, where = np.unique(points.ravel(), return_inverse=True)
    decades = math.log10(distinct[-1] / distinct[0]) if distinct.size else 0
    n_rows = _ROWS_A_DECADE * math.ceil(decades + 1)
    if distinct.size <= n_rows:
        values = _transform(function, distinct, ndim)[0]
    else:
        rows = np.geomspace(distinct[0], distinct[-1], n_rows)
        values = CubicSpline(np.log(rows), _transform(function, rows, ndim)[0])(np.log(distinct))
    return np.asarray(values[where].reshape(points.shape))


def decade_slope(start: float, end: float) -> float:
    """Return log10(|end / start|), or -inf if either is 0."""
    if end == 0 or start == 0:
        return -math.inf
    return math.log10(abs(end)) - math.log10(abs(start))


class TabulatedTemplates:
    """The transforms of a profile of unit scale and of its derivative in log scale."""

    def __init__(self, profile: Profile, ndim: int) -> None:
        self.ndim = ndim
        n_rows = _ROWS_A_DECADE * (_DECADES[1] - _DECADES[0]) + 1
        self.y = np.logspace(*_DECADES, n_rows) / profile.relative_fwhm
        self.values = _transform(profile.evaluate, self.y, ndim)
        if not np.isfinite(self.values).all():
            raise ValueError(f"profile must be finite at every radius, but {profile!r} is not.")
        self._spline = CubicSpline(np.log(self.y), self.values, axis=1)
        self._slopes = _outward_slopes(self.values[0])

    def __call__(self, y: FloatArray) -> FloatArray:
        """Return both templates, along a new first axis, at positive wavenumbers."""
        within = np.clip(y, self.y[0], self.y[-1])
        beyond = np.maximum(y / within, within / y) ** np.where(y < within, *self._slopes)
        return np.asarray(self._spline(np.log(within)) * beyond)

    def integrate(self, values: FloatArray) -> float:
        """Integrate a radial function, given at ``self.y``, over all wavevectors."""
        terms = values * self.y**self.ndim
        total, size = terms.sum(), np.abs(terms).sum()
        for end, slope in zip((0, -1), _outward_slopes(terms), strict=True):
            if abs(terms[end]) <= _NEGLIGIBLE * size:
                continue
            if slope > -FLAT_SLOPE:
                raise divergence(at_low_wavenumber=end == 0)
            ratio = 10 ** (slope / _ROWS_A_DECADE)
            total += terms[end] * ratio / (1 - ratio)
        return float(total * sphere_area(self.ndim) * math.log(10) / _ROWS_A_DECADE)


def _outward_slopes(rows: FloatArray) -> tuple[float, float]:
    """Return the outward change, in dex, over the outermost decade at each end of a table."""
    return (
        decade_slope(rows[_ROWS_A_DECADE], rows[0]),
        decade_slope(rows[-1 - _ROWS_A_DECADE], rows[-1]),
    )


_cached_templates = lru_cache(maxsize=32)(TabulatedTemplates)


def tabulated_templates(profile: Profile, ndim: int) -> TabulatedTemplates:
    """Return a profile's templates, from one table for all its scales."""
    return _cached_templates(profile.with_scale(1), ndim)
