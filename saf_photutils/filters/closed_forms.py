"""Multiquadrics and Gaussians on a power law, in closed form.

The profile has unit scale and the spectrum is ``y**-gamma``. With ``T`` the
profile's transform, the two templates are ``T`` and its derivative in log
scale, ``ndim * T + y * dT/dy``.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma
from scipy import special

from saf_photutils._values import FloatArray
from saf_photutils.filters.quadrature import divergence, sphere_area
from saf_photutils.profiles import GaussianProfile, MultiquadricProfile, Profile

# Past this |z|, 1F1 is summed from this many terms of its asymptotic series. At lower |z|, the
# exponential that the series omits still counts; at higher, scipy's time grows without bound.
_FAR, _FAR_TERMS = 1e3, 12

# 2F1 is interpolated where a - b is this near an integer. Nearer, scipy loses digits and then
# gives NaN; farther, the interpolation's own error shows.
_NEAR_INTEGER = 1e-5

# If a - c or b - c is this near a non-negative integer, 2F1 is taken to reduce to a polynomial.
# Nearer, scipy gives infinity; farther, the omitted tail of the series shows.
_ROUNDING = 1e-11


@dataclass(frozen=True)
class ClosedForm(ABC):
    """One family of profiles on the spectrum ``y**-gamma``."""

    ndim: int
    gamma: float

    def __call__(self, y: FloatArray) -> FloatArray:
        """Return both templates, along a new first axis, at positive wavenumbers."""
        value, slope = self._fourier(y)
        return np.array([value, self.ndim * value + slope])

    def kernels(self, x: FloatArray) -> FloatArray:
        """Return the inverse transforms of both templates divided by the spectrum, at radii x."""
        value, slope = self._real(x)
        return np.array([value, self.ndim * value + slope])

    def gram(self) -> FloatArray:
        """Return the 2 x 2 matrix ∫ tᵢ tⱼ / P dⁿy, for the templates t and the spectrum P."""
        n, m = self.ndim, self._order
        if m <= 0:
            raise divergence(at_low_wavenumber=True)
        a, c_over_a = self._moments()
        # Integrating by parts gives the paper's b as -a * m / 2, for any profile.
        cross = n - m / 2
        return sphere_area(n) * a * np.array([[1, cross], [cross, n * (n - m) + c_over_a]])

    @property
    def _order(self) -> float:
        return self.ndim + self.gamma

    @abstractmethod
    def _fourier(self, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return ``T`` and ``y * dT/dy``."""

    @abstractmethod
    def _real(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the inverse transforms of ``T`` and ``y * dT/dy``, each times ``y**gamma``."""

    @abstractmethod
    def _moments(self) -> tuple[float, float]:
        """Return the integrals a and c / a of Herranz et al. (2002).

        With the spectrum P, a = ∫ yⁿ⁻¹ T² / P dy and c = ∫ yⁿ⁻¹ (y dT/dy)² / P dy.
        """


class _Gaussian(ClosedForm):
    _sigma = float(gaussian_fwhm_to_sigma)

    def _fourier(self, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        square = (self._sigma * y) ** 2
        value = self._sigma**self.ndim * np.exp(-square / 2)
        return value, -square * value

    def _real(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        a, b, z = self._order / 2, self.ndim / 2, -((x / self._sigma) ** 2) / 2
        factor = (math.sqrt(2) / self._sigma) ** self.gamma * math.gamma(a) / math.gamma(b)
        return factor * _hyp1f1(a, b, z), -2 * a * factor * _hyp1f1(a + 1, b, z)

    def _moments(self) -> tuple[float, float]:
        m = self._order
        return self._sigma ** (self.ndim - self.gamma) * math.gamma(m / 2) / 2, m * (m + 2) / 4


@dataclass(frozen=True)
class _Multiquadric(ClosedForm):
    index: float

    @property
    def _log_norm(self) -> float:
        return (1 - self.index) * math.log(2) - math.lgamma(self.index)

    def _fourier(self, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        order = self.index - self.ndim / 2
        log_factor = self._log_norm + order * np.log(y)
        return (
            np.exp(log_factor + _log_bessel_k(order, y)),
            -y * np.exp(log_factor + _log_bessel_k(order - 1, y)),
        )

    def _real(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        a, b, c = self.gamma / 2 + self.index, self._order / 2, self.ndim / 2
        factor = 2**self.gamma * special.poch(self.index, self.gamma / 2)
        factor *= special.poch(c, self.gamma / 2)
        return (
            factor * _hyp2f1(a, b, c, -(x**2)),
            -2 * b * factor * _hyp2f1(a, b + 1, c, -(x**2)),
        )

    def _moments(self) -> tuple[float, float]:
        m, s = self._order, self.gamma + 2 * self.index
        if 2 * s <= m:
            raise divergence(at_low_wavenumber=True)
        log_gammas = math.lgamma(m / 2) + 2 * math.lgamma(s / 2) + math.lgamma(s - m / 2)
        log_a = 2 * self._log_norm + (s - 3) * math.log(2) + log_gammas - math.lgamma(s)
        return math.exp(log_a), m * (m + 2) / 4 * s / (s + 1)


def _hyp1f1(a: float, b: float, z: FloatArray) -> FloatArray:
    """Return the confluent hypergeometric function at ``z <= 0``."""
    far, k = np.maximum(-z, _FAR), np.arange(_FAR_TERMS)
    terms = special.poch(a, k) * special.poch(a - b + 1, k) / special.factorial(k)
    series = np.polynomial.polynomial.polyval(1 / far, terms)
    tail = math.gamma(b) * special.rgamma(b - a) * far**-a * series
    return np.where(z < -_FAR, tail, special.hyp1f1(a, b, np.maximum(z, -_FAR)))


def _hyp2f1(a: float, b: float, c: float, z: FloatArray) -> FloatArray:
    """Return Gauss's hypergeometric function at ``z <= 0``."""
    for first, second in ((a, b), (b, a)):
        degree = round(first - c)
        if degree >= 0 and abs(first - c - degree) < _ROUNDING:
            # Euler's transformation leaves a polynomial.
            polynomial = special.hyp2f1(-degree, c - second, c, z)
            return np.asarray((1 - z) ** (c - a - b) * polynomial, float)
    offset = math.remainder(a - b, 1)
    if abs(offset) >= _NEAR_INTEGER:
        return np.asarray(special.hyp2f1(a, b, c, z), float)
    below, above = (special.hyp2f1(a - offset + s * _NEAR_INTEGER, b, c, z) for s in (-1, 1))
    return below + (above - below) * (1 + offset / _NEAR_INTEGER) / 2


def _log_bessel_k(order: float, y: FloatArray) -> FloatArray:
    # scipy gives NaN for huge arguments, where exp(-y) makes the result 0 anyway.
    exact = np.log(special.kve(order, np.minimum(y, 1e8))) - y
    # High orders overflow near 0, where the leading term is exact.
    leading = special.gammaln(abs(order)) + abs(order) * np.log(2 / y) - math.log(2)
    return np.where(np.isfinite(exact), exact, leading)


def closed_form(profile: Profile, gamma: float, ndim: int) -> ClosedForm | None:
    """Return the closed form for a profile on a power law, if there is one."""
    # A subclass with its own formula is another profile.
    formula = type(profile).evaluate
    if formula is GaussianProfile.evaluate:
        return _Gaussian(ndim, gamma)
    if (
        isinstance(profile, MultiquadricProfile)
        and formula is MultiquadricProfile.evaluate
        and profile.cutoff_radius is None
    ):
        return _Multiquadric(ndim, gamma, profile.index)
    return None
