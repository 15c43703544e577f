"""Checks of one setting each. A check raises, or returns the value to keep."""

from collections.abc import Callable
from copy import deepcopy
from numbers import Integral
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import Cutout2D, NDData
from numpy.typing import NDArray

from saf_photutils._values import is_instance
from saf_photutils.finders.arguments import (
    IMAGE_HDUS,
    REAL_KINDS,
    as_numbers,
    describe,
    is_plane,
    stack_quantities,
)
from saf_photutils.spectra.base import Spectrum

Validator = Callable[[Any, str], Any]

# Every scale costs a filtering pass and a kernel in memory. A grid this fine is already far
# finer than a scale can be measured, so more is a mistake rather than a need.
MAX_SCALES = 64

# The cross spectra grow as the square of the number of bands, and their inverse as the cube.
# No survey that this method suits has more.
MAX_BANDS = 32

# Below this axis ratio, rounding errors swamp the ellipse's quadratic form.
LEAST_RATIO = 1e-6

# The limit on sigma_radius, at which the widest source's footprint has as many pixels as a 64-bit
# integer can count.
MAX_SIGMA_RADIUS = 1e5

# Maps of up to this many pixels are copied, so that later edits to the original cannot reach the
# finder. Copying larger ones would double the memory that an image takes.
MAX_COPIED_PIXELS = 512 * 512


def optional(validator: Validator) -> Validator:
    """Return a check that also accepts `None`."""
    return lambda value, name: None if value is None else validator(value, name)


def one_of(*choices: Any) -> Validator:
    """Return a check that a value is among the choices."""

    def check(value: Any, name: str) -> Any:
        if isinstance(value, str | int | float | np.number) and not isinstance(value, bool):
            for choice in choices:
                if value == choice:
                    return choice
        allowed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {allowed}, not {describe(value)}")

    return check


def flag(value: Any, name: str) -> bool:
    """Check a truth value."""
    if not isinstance(value, Integral | np.bool_) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {describe(value)}")
    return bool(value)


def count(value: Any, name: str) -> int:
    """Check a whole number of at least 1."""
    number = _plain_number(value, name)
    if number < 1 or not number.is_integer():
        raise ValueError(f"{name} must be a whole number of at least 1, not {describe(value)}")
    return int(number)


def positive(value: Any, name: str) -> Any:
    """Check a positive number with no unit."""
    if not 0 < _plain_number(value, name) < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {describe(value)}")
    return deepcopy(value)


def footprint_radius(value: Any, name: str) -> Any:
    """Check a radius in standard deviations."""
    if positive(value, name) > MAX_SIGMA_RADIUS:
        raise ValueError(f"{name}={describe(value)} is above the limit of {MAX_SIGMA_RADIUS:g}")
    return deepcopy(value)


def axis_ratio(value: Any, name: str) -> Any:
    """Check the ratio of a minor to a major axis."""
    if not 0 < _plain_number(value, name) <= 1:
        raise ValueError(f"{name} must be above 0 and at most 1, not {describe(value)}")
    if value < LEAST_RATIO:
        raise ValueError(f"{name}={describe(value)} is below the limit of {LEAST_RATIO:g}")
    return deepcopy(value)


def angle(value: Any, name: str) -> Any:
    """Check an angle, or a number of degrees, which is taken modulo 360 as in DAOStarFinder."""
    number, unit = _scalar(value, name)
    if unit is not None and not unit.is_equivalent(u.deg):
        raise u.UnitConversionError(f"{name} must be in degrees or an angle, not {describe(value)}")
    if not np.isfinite(number):
        raise ValueError(f"{name} must be finite, not {describe(value)}")
    return deepcopy(value) if unit is not None or 0 <= number < 360 else number % 360


def length(value: Any, name: str) -> Any:
    """Check a positive length."""
    if not 0 < _length(value, name) < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {describe(value)}")
    return deepcopy(value)


def widths(value: Any, name: str) -> Any:
    """Check a positive length, or one for each axis of a cube, of which z may be spectral."""
    if not (isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0):
        return length(value, name)
    if len(value) != 3:
        raise TypeError(f"{name} must be a scalar, or (x, y, z) for a cube, not {describe(value)}")
    x, y, z = value
    depth, unit = _scalar(z, f"{name}[2]")
    if unit is not None and unit.is_equivalent((u.Hz, u.m, u.m / u.s, u.eV, u.s)):
        length(depth, f"{name}[2]")
    else:
        length(z, f"{name}[2]")
    return length(x, f"{name}[0]"), length(y, f"{name}[1]"), deepcopy(z)


def radius(value: Any, name: str) -> Any:
    """Check a positive length that may be infinite."""
    if not _length(value, name) > 0:
        raise ValueError(f"{name} must be positive, not {describe(value)}")
    return deepcopy(value)


def separation(value: Any, name: str) -> Any:
    """Check a length that may be zero."""
    if not 0 <= _length(value, name) < np.inf:
        raise ValueError(f"{name} must be finite and at least 0, not {describe(value)}")
    return deepcopy(value)


def scale_grid(value: Any, name: str) -> Any:
    """Check distinct positive lengths. A lone one becomes a sequence of one."""
    numbers, unit = as_numbers(value, name)
    _check_length_unit(unit, value, name)
    if numbers.ndim > 1 or not 1 <= numbers.size <= MAX_SCALES:
        raise ValueError(
            f"{name} must be a flat sequence of 1 to {MAX_SCALES} lengths, not {describe(value)}"
        )
    if not np.all((numbers > 0) & np.isfinite(numbers)):
        raise ValueError(f"{name} must be positive and finite, not {describe(value)}")
    if np.unique(numbers).size != numbers.size:
        raise ValueError(f"{name} must not repeat a value, but is {describe(value)}")
    return deepcopy(value if numbers.ndim else np.atleast_1d(value))


def band_amplitudes(value: Any, name: str) -> Any:
    """Check one finite amplitude a band."""
    numbers, _ = as_numbers(value, name)
    if numbers.ndim != 1 or not 1 <= numbers.size <= MAX_BANDS:
        raise ValueError(
            f"{name} must hold one value for each of 1 to {MAX_BANDS} bands, not {describe(value)}"
        )
    if not (np.isfinite(numbers).all() and numbers.any()):
        raise ValueError(f"{name} must be finite and not all zero, not {describe(value)}")
    return deepcopy(stack_quantities(value))


def other_seds(value: Any, name: str) -> list[Any]:
    """Check a sequence of SEDs."""
    is_sequence = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    if not is_sequence or any(np.ndim(stack_quantities(each)) == 0 for each in value):
        raise TypeError(f"{name} must be a list of SEDs, such as [dust], not {describe(value)}")
    return [band_amplitudes(each, f"{name}[{index}]") for index, each in enumerate(value)]


def level(value: Any, name: str) -> Any:
    """Check one value in the data's unit, which may be infinite."""
    if np.isnan(_scalar(value, name)[0]):
        raise ValueError(f"{name} must be a number, not {describe(value)}")
    return deepcopy(value)


def level_or_map(value: Any, name: str) -> Any:
    """Check a value or a map in the data's unit. Its shape is checked against each image."""
    if isinstance(value, list | tuple):
        numbers, unit = as_numbers(value, name)
        return numbers if unit is None else numbers << unit
    if not is_plane(value) or value.shape == ():
        return level(value, name)
    if np.dtype(value.dtype).kind not in REAL_KINDS:
        raise TypeError(f"{name} must hold real numbers, but has the dtype {value.dtype}")
    small = isinstance(value, np.ndarray) and value.size <= MAX_COPIED_PIXELS
    return value.copy() if small else value


def backgrounds(value: Any, name: str) -> Any:
    """Check a background, or a sequence of one a band."""
    if isinstance(value, list | tuple):
        return [
            None if item is None else backgrounds(item, f"{name}[{band}]")
            for band, item in enumerate(value)
        ]
    is_background = is_instance(value, "photutils.background", "Background2D")
    if is_background or isinstance(value, (Cutout2D, NDData, *IMAGE_HDUS)):
        return value
    kept = level_or_map(value, name)
    if getattr(kept, "shape", ()) == () and not np.isfinite(kept):
        raise ValueError(f"{name} must be finite, not {describe(value)}")
    return kept


def power_spectrum(value: Any, name: str) -> Spectrum:
    """Check a power spectrum."""
    if not isinstance(value, Spectrum):
        raise TypeError(
            f"{name} must be a spectrum, such as a PowerLawSpectrum, a TabulatedSpectrum or the "
            f"result of estimate_spectrum, not {describe(value)}"
        )
    return value


def shapes(value: Any, name: str) -> Any:
    """Copy the arrays of a profile or of beams, which are checked with the other settings."""
    if type(value) in (list, tuple):
        items = [shapes(item, name) for item in value]
        return items if isinstance(value, list) else tuple(items)
    return value.copy() if isinstance(value, np.ndarray) else value


def bounds(value: Any, name: str) -> tuple[float, float]:
    """Check a lower and an upper bound, which may be infinite."""
    numbers, unit = as_numbers(value, name)
    if unit is not None or numbers.shape != (2,) or not numbers[0] <= numbers[1]:
        raise ValueError(
            f"{name} must be two numbers (lower, upper) with lower <= upper, not {describe(value)}"
        )
    return float(numbers[0]), float(numbers[1])


def bound(value: Any, name: str) -> float:
    """Check one bound, which may be infinite."""
    return _plain_number(level(value, name), name)


def pixel_positions(value: Any, name: str) -> NDArray[Any]:
    """Check rows of finite pixel coordinates."""
    numbers, unit = as_numbers(value, name)
    if unit not in (None, u.pix):
        raise u.UnitConversionError(f"{name} must be in pixels, but has the unit '{unit}'")
    if numbers.ndim == 1:
        numbers = numbers[:, np.newaxis]
    if numbers.ndim != 2:
        raise ValueError(f"{name} must have the shape (N, ndim), but has {numbers.shape}")
    if not np.isfinite(numbers).all():
        row = int(np.flatnonzero(~np.isfinite(numbers).all(axis=1))[0])
        raise ValueError(f"{name} must be finite, but row {row} is {describe(numbers[row])}")
    return numbers


def _scalar(value: Any, name: str) -> tuple[float, u.UnitBase | None]:
    numbers, unit = as_numbers(value, name)
    if numbers.ndim:
        raise TypeError(f"{name} must be a scalar, not {describe(value)}")
    return float(numbers), unit


def _plain_number(value: Any, name: str) -> float:
    number, unit = _scalar(value, name)
    if unit is not None:
        raise u.UnitConversionError(f"{name} takes no unit, but is {describe(value)}")
    return number


def _length(value: Any, name: str) -> float:
    number, unit = _scalar(value, name)
    _check_length_unit(unit, value, name)
    return number


def _check_length_unit(unit: u.UnitBase | None, value: Any, name: str) -> None:
    if unit is not None and not unit.is_equivalent((u.pix, u.rad)):
        raise u.UnitConversionError(f"{name} must be in pixels or an angle, not {describe(value)}")
