"""What was measured of the variance that the spectrum does not describe."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine import tuning

#: The radii in FWHM at which the core holds a radial profile.
KNOTS = np.expm1(tuning.CORE["knot_growth"] * np.arange(32)) * (
    tuning.CORE["knot_spacing"] / tuning.CORE["knot_growth"]
)


@dataclass(frozen=True)
class Brightness:
    """The noise's variance as a + bL + cL², for a local sky that is L above ``floor``."""

    floor: float
    terms: tuple[float, float, float]

    def __call__(self, sky: Array) -> Array:
        """Return the variance over the spectrum's."""
        above = np.maximum(sky - self.floor, 0)
        return np.asarray(self.terms[0] + above * (self.terms[1] + above * self.terms[2]))


@dataclass(frozen=True)
class Excess:
    """The excess variance of a source of height h and shape t: g·h·t + area·(h·e(r))²."""

    #: g in each band, in the engine's units.
    gains: Array
    #: e(r) at each of `KNOTS`.
    envelope: Array = field(default_factory=lambda: np.zeros(len(KNOTS)))
    #: The same for the sources above ``linear_height``, which saturate.
    bright_envelope: Array = field(default_factory=lambda: np.zeros(len(KNOTS)))
    linear_height: float = math.inf
    #: The least e(r), as a share of the template's own value.
    least_error: float = tuning.LEAST_TEMPLATE_ERROR
    #: Whether enough bright sources have shown the template's error.
    is_tested: bool = False
    #: Whether they have shown that error to be small.
    is_confirmed: bool = False
    #: Whether many of them are resolved.
    has_galaxies: bool = False
    #: Rising shares of a kernel's weight on data, and how much noisier the map is at each.
    rims: Array = field(default_factory=lambda: np.ones((2, 1)))
    brightness: Brightness | None = None

    def in_unit(self, factor: float) -> "Excess":
        """Return the same for an engine's unit that is this many times the present one."""
        law = self.brightness
        if law is not None:
            a, b, c = law.terms
            law = Brightness(law.floor / factor, (a / factor**2, b / factor, c))
        height = self.linear_height / factor
        return replace(self, gains=self.gains / factor, linear_height=height, brightness=law)
