"""Convert users' arguments to numbers, and format them for error messages."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.utils.masked import Masked
from numpy.typing import NDArray

# The most values shown in a message or a repr. More buries the message; fewer hides a list of
# scales.
MAX_SHOWN_VALUES = 12

REAL_KINDS = "biuf"

IMAGE_HDUS = (fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU)


def describe(value: Any) -> str:
    """Return a value as it should appear in a message."""
    shape = getattr(value, "shape", None)
    if isinstance(value, np.generic):
        return repr(value.item())
    if isinstance(value, np.ndarray) and value.size <= MAX_SHOWN_VALUES:
        if isinstance(value, u.Quantity):
            return f"{value.value.tolist()} {value.unit}".strip()
        return repr(value.tolist())
    if isinstance(shape, tuple):
        return f"<{type(value).__name__} of shape {shape}>"
    if isinstance(value, list | tuple):
        if len(value) > MAX_SHOWN_VALUES:
            return f"<{type(value).__name__} of length {len(value)}>"
        items = ", ".join(map(describe, value))
        return f"[{items}]" if isinstance(value, list) else f"({items})"
    text = repr(value)
    return f"<{type(value).__name__}>" if "\n" in text or " at 0x" in text else text


def as_numbers(value: Any, name: str) -> tuple[NDArray[np.float64], u.UnitBase | None]:
    """Return numbers, a Quantity or a sequence of either as floats and a unit or `None`.

    Masked values become NaN.
    """
    try:
        numbers = stack_quantities(value)
        unit = getattr(numbers, "unit", None)
        masked = isinstance(numbers, Masked | np.ma.MaskedArray)
        array = np.asarray(numbers.unmasked if isinstance(numbers, Masked) else numbers)
    except (TypeError, ValueError, u.UnitsError) as error:
        raise TypeError(
            f"{name} must be numbers of one shape, in one kind of unit, not {describe(value)}"
        ) from error
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be numeric, not {describe(value)}")
    array = array.astype(float)
    if masked:
        array[np.broadcast_to(numbers.mask, array.shape)] = np.nan
    return array, None if unit is u.dimensionless_unscaled else unit


def stack_quantities(value: Any) -> Any:
    """Return a sequence that holds quantities as one Quantity, and anything else as it is."""
    if not isinstance(value, list | tuple):
        return value
    items = [stack_quantities(item) for item in value]
    return u.Quantity(items) if any(isinstance(item, u.Quantity) for item in items) else value


def is_plane(value: Any) -> bool:
    """Return whether a value can be sliced like an array."""
    return all(hasattr(value, name) for name in ("shape", "dtype", "__getitem__"))
