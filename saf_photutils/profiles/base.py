"""The base class of source profiles."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from saf_photutils._axes import get_axes
from saf_photutils._values import FloatArray, Value, as_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Length: TypeAlias = float | u.Quantity

# Radii at which the fall to half the central value is sought. Coarser steps
# could jump a ring; the range covers any sensible choice of scale.
_SEARCH_RADII = np.concatenate([[0.0], np.geomspace(1e-7, 1e5, 241)])
# Enough bisections of one step between those radii to reach rounding error.
_BISECTIONS = 48

# A beam is normalised to unit flux within this many scales. Less cuts off its wings; with no bound,
# the flux of slowly falling wings is infinite.
BEAM_RADIUS = 100.0


class Profile(Value, ABC):
    """The shape of a source: 1 at the centre, and self-similar in its scale.

    Profiles are immutable, hashable and equal by value. To make a new one,
    subclass this and define `evaluate`.

    Parameters
    ----------
    scale : float or `~astropy.units.Quantity`
        The profile's size, in pixels or as an angle.

    Attributes
    ----------
    scale : float or `~astropy.units.Quantity`
        The size, as it was given.

    Examples
    --------
    >>> from saf_photutils.profiles import Profile
    >>> class Lorentzian(Profile):
    ...     def evaluate(self, x):
    ...         return 1 / (1 + x**2)
    >>> profile = Lorentzian(2.0)
    >>> profile([0, 2, 4])
    array([1. , 0.5, 0.2])
    >>> round(profile.relative_fwhm, 6)
    2.0
    """

    #: The radius, in scales, that bounds a source's flux by default; `None` for no bound.
    default_flux_radius: ClassVar[float | None] = None
    #: Whether the value depends on the radius alone.
    is_radial: ClassVar[bool] = True
    #: The number of axes of a profile that is not radial; `None` if any number will do.
    ndim: int | None = None

    def __init__(self, scale: Length) -> None:
        self.scale = as_length(scale, self._scale_name())

    @abstractmethod
    def evaluate(self, x: FloatArray) -> FloatArray:
        """Return the value at radius ``x``, in units of the scale.

        Parameters
        ----------
        x : `~numpy.ndarray`
            Radii of any shape, none negative.

        Returns
        -------
        `~numpy.ndarray`
            The values, which are 1 where ``x`` is 0.
        """

    def __call__(self, radius: ArrayLike | u.Quantity) -> FloatArray:
        """Return the value at ``radius``: an angle if the scale is one, else in pixels."""
        x = np.abs(in_scales(radius, self.scale, "radius"))
        return np.asarray(self.evaluate(np.atleast_1d(x)), dtype=float).reshape(x.shape)[()]

    def sample(self, offsets: Sequence[ArrayLike]) -> FloatArray:
        """Return the values at offsets from the centre.

        Parameters
        ----------
        offsets : sequence of array-like
            One array for each axis, in array order (y, x) and in units of
            the scale. They are broadcast together.

        Returns
        -------
        `~numpy.ndarray`
            The values, in the broadcast shape.
        """
        radii = np.sqrt(sum(np.square(offset, dtype=float) for offset in offsets))
        return np.asarray(self.evaluate(radii), dtype=float)

    def with_scale(self, scale: Length) -> Self:
        """Return the same shape at another size.

        Parameters
        ----------
        scale : float or `~astropy.units.Quantity`
            The new scale. Every other length of the profile changes in proportion.

        Returns
        -------
        Profile
            A profile of the same class.
        """
        return self._replace(scale=as_length(scale, "scale"))

    @cached_property
    def relative_fwhm(self) -> float:
        """The full width at half maximum, in units of the scale."""
        name, centre = type(self).__name__, float(np.ravel(self.evaluate(np.zeros(1)))[0])
        if not abs(centre - 1) < 1e-3:
            raise ValueError(f"{name}.evaluate must be 1 at the centre, not {centre:g}.")
        radius = half_maximum_radii(self.evaluate, name)
        return 2 * float(radius[0])

    def plot(self, ax: Axes | None = None, **kwargs: Any) -> Axes:
        """Draw the value against the radius, out to three FWHM.

        Parameters
        ----------
        ax : `~matplotlib.axes.Axes`, optional
            Where to draw. The default is the current axes.
        **kwargs
            Passed to `~matplotlib.axes.Axes.plot`.

        Returns
        -------
        `~matplotlib.axes.Axes`
            The axes.
        """
        ax = get_axes(ax)
        scale = with_unit(self.scale)
        x = np.linspace(0, 3 * self.relative_fwhm, 400)
        ax.plot(x * scale.value, self.evaluate(x), **{"label": type(self).__name__, **kwargs})
        ax.set_xlabel(f"Radius ({scale.unit})")
        ax.set_ylabel("Value relative to the centre")
        return ax

    @classmethod
    def _scale_name(cls) -> str:
        """Return what this class calls its first argument."""
        return next(iter(inspect.signature(cls).parameters), "scale")

    def _arguments(self) -> dict[str, Any]:
        return {self._scale_name(): self.scale} | super()._arguments()


def as_length(value: object, name: str) -> Length:
    """Return a positive length in pixels or as an angle, or raise naming ``name``."""
    if not isinstance(value, u.Quantity):
        return as_number(value, name, above=0)
    if not value.unit.is_equivalent((u.pix, u.rad)):
        raise u.UnitConversionError(f"{name} must be in pixels or an angle, not {value!r}.")
    return u.Quantity(as_number(value.value, name, above=0), value.unit)


def with_unit(length: Any) -> u.Quantity:
    """Return ``length`` as a quantity, taking plain numbers for pixels."""
    return u.Quantity(length, getattr(length, "unit", None) or u.pix, dtype=float)


def in_scales(length: Any, scale: Length, name: str) -> FloatArray:
    """Return ``length / scale`` as plain numbers, or raise naming ``name``."""
    length, step = with_unit(length), with_unit(scale)
    if not length.unit.is_equivalent(step.unit):
        raise u.UnitConversionError(
            f"{name} is in {length.unit}, which does not convert to the unit of the "
            f"profile's scale, {step}."
        )
    return np.asarray(length.to_value(step.unit) / step.value)


def half_maximum_radii(along_rays: Callable[[FloatArray], FloatArray], name: str) -> FloatArray:
    """Return where a profile that is 1 at the centre first falls to 1/2, on each ray.

    ``along_rays`` maps radii, with one column or one for each ray, to values
    with a column for each ray.
    """
    with np.errstate(over="ignore"):
        below = along_rays(_SEARCH_RADII[:, np.newaxis]) <= 0.5
    if below[0].any() or not below.any(axis=0).all():
        raise ValueError(f"{name} has no width: it must start at 1 and fall below half of that.")
    first = below.argmax(axis=0)
    inner, outer = _SEARCH_RADII[first - 1], _SEARCH_RADII[first]
    for _ in range(_BISECTIONS):
        middle = (inner + outer) / 2
        inside = along_rays(middle[np.newaxis])[0] > 0.5
        inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
    return np.asarray((inner + outer) / 2)
