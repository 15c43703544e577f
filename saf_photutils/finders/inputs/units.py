"""Check the data's unit, and convert maps and scalar settings to it."""

from typing import Any

import astropy.units as u

from saf_photutils.finders.arguments import as_numbers, describe
from saf_photutils.io.headers import warn
from saf_photutils.io.units import unmarked


def in_data_unit(value: Any, name: str, unit: u.UnitBase | None) -> float:
    """Return a scalar in the data's unit, which a plain number is taken to have already."""
    number, own_unit = as_numbers(value, name)
    if number.ndim:
        raise TypeError(f"{name} must be a scalar, not {describe(value)}")
    return float(number) * unit_factor(own_unit, unit, f"{name}={describe(value)}")


def unit_factor(
    own_unit: u.UnitBase | None, unit: u.UnitBase | None, name: str, target: str = "the data"
) -> float:
    """Return the factor from ``own_unit`` to ``unit``. A plain number needs none."""
    if own_unit is None or own_unit == unit:
        return 1.0
    try:
        return float(own_unit.to(u.one if unit is None else unit))
    except ValueError:
        raise u.UnitConversionError(
            f"{name} has {unit_text(own_unit)}, which does not convert: {target} has "
            f"{unit_text(unit)}"
        ) from None


def unit_text(unit: u.UnitBase | None) -> str:
    """Return a unit, or the lack of one, as it appears in a message."""
    return "no unit" if unit is None else f"the unit '{unit}'"


def linear_unit(unit: Any, name: str) -> Any:
    """Return an image's unit, with ``K_RJ`` as plain kelvins, or raise if it is logarithmic.

    Plain ``mag`` gets only a warning, since it suits a map of extinction.
    """
    bases = {base.name for base in getattr(unit, "bases", ())}
    if bases == {"mag"}:
        warn(
            f"{name} is in magnitudes, which are summed as they are. That suits a map of "
            "extinction, but brightness must first be converted to a linear flux."
        )
    elif hasattr(unit, "physical_unit") or bases & {"mag", "dex", "dB"}:
        raise u.UnitConversionError(
            f"{name} has {unit_text(unit)}, which is logarithmic, so its pixels do not add up to a "
            "flux. Convert it to a linear unit first: magnitudes m become 10**(-0.4 * m)"
        )
    return unmarked(unit)
