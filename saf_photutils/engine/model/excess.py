"""The measured parameters of the variance that the power spectrum does not describe."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine import tuning

#: The radii in FWHM at which the compiled core tabulates a radial profile.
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
    """The excess variance of a source of height h and template t: g·h·t + area·(h·e(r))².

    The first term is photon noise. In the second, the envelope e(r) is the template's error over
    the height, and ``area`` is that of the template's core.
    """

    #: g in each band, in the engine's units.
    gains: Array
    #: e(r) at each of `KNOTS`.
    envelope: Array = field(default_factory=lambda: np.zeros(len(KNOTS)))
    #: The same for the sources above ``linear_height``, which saturate.
    bright_envelope: Array = field(default_factory=lambda: np.zeros(len(KNOTS)))
    linear_height: float = math.inf
    #: The least e(r), as a share of the template's own value.
    least_error: float = tuning.LEAST_TEMPLATE_ERROR
    #: Whether there were enough bright sources to measure the template's error.
    is_tested: bool = False
    #: Whether that error was measured, and is below `tuning.TRUE_PSF_ERROR`.
    is_confirmed: bool = False
    #: Whether many of the bright sources are resolved.
    has_galaxies: bool = False
    #: Two rows: rising shares of a kernel's weight on data, and the factor on the noise at each.
    rims: Array = field(default_factory=lambda: np.ones((2, 1)))
    brightness: Brightness | None = None

    def in_unit(self, factor: float) -> "Excess":
        """Return these parameters in a data unit that is ``factor`` times the present one."""
        law = self.brightness
        if law is not None:
            a, b, c = law.terms
            law = Brightness(law.floor / factor, (a / factor**2, b / factor, c))
        height = self.linear_height / factor
        return replace(self, gains=self.gains / factor, linear_height=height, brightness=law)
