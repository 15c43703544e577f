"""Power spectra that the user states: a power law or a table."""

from typing import Any, Self

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from saf_photutils._values import FloatArray, as_curve, as_number
from saf_photutils.spectra.base import Spectrum, Stored, as_wavenumbers

# A steeper power law overflows a float at the wavenumbers of a large image.
_STEEPEST = 50


class PowerLawSpectrum(Spectrum):
    r"""A power law on white noise, :math:`P(q) = D \, q^{-\gamma} + W`.

    Parameters
    ----------
    gamma : float
        The slope: 0 for white noise, and about 3 for Galactic cirrus.
    amplitude : float, optional
        The power :math:`D` at one radian a pixel, in the square of the data's
        unit. Without it the spectrum is only a shape: it evaluates with
        :math:`D = 1`, and a finder takes its level from the image.
    white : float, optional
        The variance :math:`W` of added white noise. It needs ``amplitude``.

    Examples
    --------
    >>> from saf_photutils import PowerLawSpectrum
    >>> PowerLawSpectrum(2, amplitude=4, white=1)([0.5, 1, 2])
    array([17.,  5.,  2.])
    """

    def __init__(self, gamma: float, amplitude: float | None = None, white: float = 0) -> None:
        self.gamma = as_number(gamma, "gamma")
        if abs(self.gamma) > _STEEPEST:
            raise ValueError(f"gamma must be between -{_STEEPEST} and {_STEEPEST}, not {gamma:g}.")
        self.white = as_number(white, "white", at_least=0)
        self.amplitude = (
            None if amplitude is None else as_number(amplitude, "amplitude", at_least=0)
        )
        if self.white and self.amplitude is None:
            raise ValueError(f"white={white} needs an amplitude, to set the power law against it.")
        if self.amplitude == 0 and not self.white:
            raise ValueError("amplitude must be greater than 0 when there is no white noise.")

    @property
    def is_normalized(self) -> bool:
        """Whether an amplitude was given."""
        return self.amplitude is not None

    def __call__(self, q: ArrayLike) -> FloatArray:
        """Return the power at the wavenumbers ``q``, in radians a pixel."""
        amplitude = 1.0 if self.amplitude is None else self.amplitude
        # If the amplitude is 0, use gamma = 0, or q = 0 would give 0 * inf.
        gamma = self.gamma if amplitude else 0.0
        with np.errstate(divide="ignore", over="ignore"):
            return amplitude * as_wavenumbers(q) ** -gamma + self.white

    def _stored(self) -> Stored:
        parameters = {"GAMMA": self.gamma, "AMPLITUD": self.amplitude, "WHITE": self.white}
        return "power_law", super()._stored()[1], parameters


class TabulatedSpectrum(Spectrum):
    """A power spectrum interpolated from a table.

    It is a power law between rows, and constant beyond the first and the last.

    Parameters
    ----------
    q : array-like
        Distinct wavenumbers, in radians a pixel. A row at 0 describes only
        the sky level, and is left out.
    power : array-like
        The positive power at each. Plain numbers are in the square of the data's unit, and a
        `~astropy.units.Quantity` is converted to that.

    Attributes
    ----------
    q, power : `~numpy.ndarray`
        The table, in order of rising wavenumber.
    unit : `~astropy.units.Unit` or None
        The unit that ``power`` came with.

    Examples
    --------
    >>> from saf_photutils import TabulatedSpectrum
    >>> TabulatedSpectrum([0.1, 1], [100, 1])([0, 0.5, 3])
    array([100.,   4.,   1.])
    """

    def __init__(self, q: ArrayLike, power: ArrayLike) -> None:
        q = as_wavenumbers(q) if isinstance(q, u.Quantity) else q
        power, self.unit = _apart(power)
        self.q, self.power = _positive_rows(*as_curve(q, power, "q", "power"), "power")

    @classmethod
    def from_cl(cls, ell: ArrayLike, cl: ArrayLike, pixel_scale: u.Quantity) -> Self:
        r"""Make the spectrum of a flat map from an angular power spectrum.

        With pixels of side :math:`\theta` radians, :math:`q = \ell\theta` and
        :math:`P = C_\ell / \theta^2`.

        Parameters
        ----------
        ell : array-like
            The multipoles.
        cl : array-like
            :math:`C_\ell` (not :math:`D_\ell`) of the map as observed, with
            its beam and noise. Plain numbers are in the square of the data's
            unit times steradians, and a `~astropy.units.Quantity`, such as one
            in µK², is converted. A monopole and a dipole of 0 are left out.
        pixel_scale : `~astropy.units.Quantity`
            The side of a pixel, as an angle.

        Returns
        -------
        TabulatedSpectrum
            The spectrum on that pixel grid.

        Examples
        --------
        >>> import astropy.units as u
        >>> from saf_photutils import TabulatedSpectrum
        >>> TabulatedSpectrum.from_cl([100, 1000], [4e-6, 1e-6], 1 * u.mrad).power
        array([4., 1.])
        """
        unit = getattr(pixel_scale, "unit", u.one)
        if not unit.is_equivalent((u.rad, u.rad / u.pix)):
            raise u.UnitConversionError(f"pixel_scale must be an angle, not {pixel_scale!r}.")
        radians = pixel_scale.to_value(u.rad if unit.is_equivalent(u.rad) else u.rad / u.pix)
        side = as_number(radians, "pixel_scale", above=0)
        cl, cl_unit = _apart(cl)
        multipoles, power = as_curve(ell, cl, "ell", "cl")
        stated = (multipoles >= 2) | (power != 0)
        multipoles, power = _positive_rows(multipoles[stated], power[stated], "cl")
        power = power / side**2
        return cls(multipoles * side, power if cl_unit is None else power << cl_unit)

    def __call__(self, q: ArrayLike) -> FloatArray:
        """Return the power at the wavenumbers ``q``, in radians a pixel."""
        log_q = np.log(np.maximum(as_wavenumbers(q), self.q[0]))
        return np.exp(np.interp(log_q, np.log(self.q), np.log(self.power)))

    def _plot_range(self) -> tuple[float, float]:
        return self.q[0], self.q[-1]

    def _stored(self) -> Stored:
        power = self.power if self.unit is None else self.power * self.unit
        return "tabulated", {"q": self.q, "power": power}, {}


def in_unit_of_data(spectrum: Spectrum, data_unit: u.UnitBase | None) -> Spectrum:
    """Return a spectrum as plain numbers in the square of the data's unit, if both have a unit."""
    if not isinstance(spectrum, TabulatedSpectrum) or spectrum.unit is None or data_unit is None:
        return spectrum
    # The unit may include an area or not: C_ell is quoted in "uK2" or in "uK2 sr".
    for area in (u.one, u.sr, u.pix**2):
        if spectrum.unit.is_equivalent(target := data_unit**2 * area):
            return TabulatedSpectrum(spectrum.q, spectrum.unit.to(target, spectrum.power))
    raise u.UnitConversionError(
        f"spectrum is in '{spectrum.unit}', which is not the square of the data's '{data_unit}'"
    )


def _apart(power: Any) -> tuple[Any, u.UnitBase | None]:
    """Return the numbers of a `~astropy.units.Quantity` or a column, and its unit if it has one."""
    unit = getattr(power, "unit", None)
    return getattr(power, "value", power), None if unit == u.one else unit


def _positive_rows(q: FloatArray, power: FloatArray, name: str) -> tuple[FloatArray, FloatArray]:
    """Drop any row at wavenumber 0, and check that at least two remain, with positive power."""
    q, power = q[q > 0], power[q > 0]
    if q.size < 2:
        raise ValueError(f"{name} needs at least 2 rows above wavenumber 0, not {q.size}.")
    if power.min() <= 0:
        raise ValueError(
            f"{name} must be positive, but is {power.min():g} at {q[power.argmin()]:g}."
        )
    return q, power
