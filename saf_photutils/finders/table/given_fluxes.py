"""Fluxes that a user gives, in the catalogue's unit, integrated over solid angle, or magnitudes."""

from typing import Any

import astropy.units as u
import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.finders.arguments import as_numbers, describe
from saf_photutils.finders.job.job import Job
from saf_photutils.finders.table.columns import amplitude_unit, in_unit
from saf_photutils.finders.table.flux_density import jansky_per_flux
from saf_photutils.finders.table.meta import header_meta
from saf_photutils.finders.table.zero_points import (
    MAG,
    UNKNOWN_SYSTEM,
    ZeroPoint,
    stated_zero_point,
    system_of,
)


def are_magnitudes(unit: Any) -> bool:
    """Return whether a unit is ``mag``, or a magnitude such as ``ABmag``."""
    return bool(getattr(unit, "function_unit", unit) == MAG)


def from_magnitudes(job: Job, values: Array, unit: Any, zero_point: Any = None) -> Array:
    """Return magnitudes as values of the ``flux`` column, at the image's centre."""
    own, centre = amplitude_unit(job), (np.array([job.frame.shape]) - 1) / 2
    if (janskys := jansky_per_flux(job, own, centre, np.zeros(1))) is not None:
        own = u.Unit(janskys[0] * u.Jy)
    if zero_point is None:
        zero = stated_zero_point(header_meta(job), own)
    else:
        zero = given_zero_point(zero_point, "zero_point")
    if zero is None:
        raise ValueError(
            "magnitudes need a zero point, and neither the image's unit nor its header gives one: "
            "give fluxes, or pass estimate_completeness the zero_point that calibrate finds"
        )
    if len({zero.system, system_of(unit), UNKNOWN_SYSTEM}) == 3:
        raise u.UnitConversionError(
            f"the magnitudes are {system_of(unit)}, but the image's zero point is {zero.system}"
        )
    return np.asarray(10 ** (0.4 * (zero.value - values)))


def are_integrated(job: Job, unit: u.UnitBase | None) -> bool:
    """Return `True` if ``unit`` suits ``integrated_flux``, `False` if ``flux``, or else raise."""
    own = amplitude_unit(job) or u.one
    if unit is None or unit.is_equivalent(own):
        return False
    if job.geometry.has_sky and unit.is_equivalent(own * u.sr):
        return True
    held = "has no unit" if own == u.one else f"is in '{own}'"
    raise u.UnitConversionError(f"fluxes is in '{unit}', but the catalogue's flux {held}")


def in_engine_unit(
    job: Job, values: Array, unit: u.UnitBase | None, positions: Array | None
) -> Array:
    """Convert fluxes to the engine's unit of amplitude, summed over pixels.

    If ``positions`` is given, the fluxes are integrated over solid angle, and are divided by the
    pixel area at each position.
    """
    own = amplitude_unit(job)
    if unit is None:
        return np.asarray(values / np.asarray(in_unit(1.0, own)))
    fluxes = values << unit
    if positions is not None:
        fluxes = fluxes / job.geometry.pixel_area(positions)
    return np.asarray(fluxes.to_value(own or u.one))


def given_zero_point(value: Any, name: str) -> ZeroPoint:
    """Return a zero point that is given as a number or a magnitude."""
    number, unit = (np.array([]), None) if isinstance(value, str) else as_numbers(value, name)
    if number.ndim or not np.isfinite(number) or not (unit is None or are_magnitudes(unit)):
        tables = " or a table of stars" if name == "reference" else ""
        raise ValueError(f"{name} must be one magnitude{tables}, not {describe(value)}")
    return ZeroPoint(float(number), system=system_of(unit))
