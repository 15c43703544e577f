"""The projected pressure profile of a cluster of galaxies."""

import math
from dataclasses import dataclass
from functools import lru_cache

import astropy.units as u
import numpy as np
from scipy import integrate, special

from saf_photutils._values import FloatArray, as_number
from saf_photutils.profiles.analytic import CLUSTER_RADIUS
from saf_photutils.profiles.base import Length, Profile, as_length, in_scales

# The table of the projection starts at this fraction of the truncation radius;
# anything closer counts as the centre. A larger one would flatten the cusp.
_INNERMOST = 1e-9
# Rows of that table. Linear interpolation errs by 1e-4 at most with these;
# more would only slow the first call.
_TABLE_SIZE = 4096
# Gauss-Legendre nodes on each line of sight: the innermost need about 50.
_SIGHT_NODES = 64


class GNFWProfile(Profile):
    r"""A generalised Navarro-Frenk-White pressure profile, seen in projection.

    The pressure at :math:`x = r / R_{500}` is proportional to

    .. math:: (c_{500} x)^{-\gamma} \, [1 + (c_{500} x)^\alpha]^{(\gamma - \beta) / \alpha}

    and is summed along the line of sight within a sphere. The defaults give
    the universal pressure profile of Arnaud et al. (2010).

    Parameters
    ----------
    r500 : float or `~astropy.units.Quantity`
        The radius :math:`R_{500}`, in pixels or as an angle. It is the scale.
    c500 : float, optional
        The concentration.
    alpha, beta, gamma : float, optional
        The intermediate, outer and inner slopes. ``gamma`` is below 1, or
        the centre would be infinite.
    truncation : float, optional
        The radius of the sphere, in units of :math:`R_{500}`.

    Examples
    --------
    >>> import astropy.units as u
    >>> from saf_photutils.profiles import GNFWProfile
    >>> profile = GNFWProfile(4 * u.arcmin)
    >>> profile([0, 4, 20] * u.arcmin).round(3)
    array([1.  , 0.04, 0.  ])
    >>> round(1 / profile.y500_factor(), 3)
    1.796
    """

    default_flux_radius = CLUSTER_RADIUS

    def __init__(
        self,
        r500: Length,
        *,
        c500: float = 1.177,
        alpha: float = 1.0510,
        beta: float = 5.4905,
        gamma: float = 0.3081,
        truncation: float = CLUSTER_RADIUS,
    ) -> None:
        super().__init__(r500)
        self.c500 = as_number(c500, "c500", above=0)
        self.alpha = as_number(alpha, "alpha", above=0)
        self.gamma = as_number(gamma, "gamma", at_least=0)
        if self.gamma >= 1:
            raise ValueError(f"gamma must be below 1 for the centre to be finite, not {gamma}.")
        self.beta = as_number(beta, "beta", above=self.gamma)
        self.truncation = as_number(truncation, "truncation", at_least=1)

    @property
    def r500(self) -> Length:
        """The radius within which the mean density is 500 times the critical one."""
        return self.scale

    @property
    def _pressure(self) -> "_Pressure":
        return _Pressure(self.c500, self.alpha, self.beta, self.gamma)

    def evaluate(self, x: FloatArray) -> FloatArray:
        """Return the value at radius ``x``, in units of R500."""
        values, slopes = _projection(self._pressure, self.truncation)
        # The rows are even in log radius, so finding one needs no search.
        fraction = np.clip(x / self.truncation, _INNERMOST, 1)
        position = (1 - np.log(fraction) / math.log(_INNERMOST)) * (_TABLE_SIZE - 1)
        row = np.fmax(position, 0).astype(np.intp)
        return np.asarray(values[row] + slopes[row] * (position - row))

    def y500_factor(self, flux_radius: Length = CLUSTER_RADIUS) -> float:
        """Return the factor that turns an integrated flux into the spherical Y500.

        Parameters
        ----------
        flux_radius : float or `~astropy.units.Quantity`, optional
            The radius on the sky within which the flux was summed, in units
            of R500 or as a length with a unit.

        Returns
        -------
        float
            The pressure within a sphere of radius R500, over that within a
            cylinder of radius ``flux_radius``.
        """
        radius = as_length(flux_radius, "flux_radius")
        if isinstance(radius, u.Quantity):
            radius = float(in_scales(radius, self.scale, "flux_radius"))
        radius = min(radius, self.truncation)
        pressure = self._pressure

        def in_caps(r: float) -> float:
            """Return r² × pressure × the fraction of the shell at r inside the cylinder."""
            return float(pressure(np.asarray(r))) * r * (r - math.sqrt(r**2 - radius**2))

        caps = integrate.quad(in_caps, radius, self.truncation)[0]
        return pressure.moment(2, 1.0) / (pressure.moment(2, radius) + caps)


@dataclass(frozen=True)
class _Pressure:
    """The pressure in three dimensions, up to a factor."""

    c500: float
    alpha: float
    beta: float
    gamma: float

    @property
    def _exponent(self) -> float:
        return (self.beta - self.gamma) / self.alpha

    def __call__(self, r: FloatArray) -> FloatArray:
        return r**-self.gamma * (1 + (self.c500 * r) ** self.alpha) ** -self._exponent

    def moment(self, order: int, radius: float) -> float:
        """Integrate ``r**order`` times the pressure from the centre to ``radius``."""
        power = order + 1 - self.gamma
        b = power / self.alpha
        series = special.hyp2f1(self._exponent, b, b + 1, -((self.c500 * radius) ** self.alpha))
        return float(radius**power / power * series)


@lru_cache(maxsize=32)
def _projection(pressure: _Pressure, truncation: float) -> tuple[FloatArray, FloatArray]:
    """Tabulate the projected pressure, and its change from each row to the next."""
    radius = truncation * np.geomspace(_INNERMOST, 1, _TABLE_SIZE)
    nodes, weights = special.roots_legendre(_SIGHT_NODES)
    # With the depth as radius * sinh(t), the integrand is smooth even at the cusp.
    half_range = np.arccosh(truncation / radius) / 2
    r = radius[:, np.newaxis] * np.cosh(np.outer(half_range, nodes + 1))
    values = half_range * ((pressure(r) * r) @ weights) / pressure.moment(0, truncation)
    values[0] = 1
    return values, np.diff(values, append=0)
