"""The check that every array passes at the border of the compiled code."""

from typing import Any

import numpy as np

from saf_photutils._arrays import Array


def _fits(length: int, wanted: int) -> bool:
    return wanted in (-1, length)


def checked(array: Any, name: str, dtype: Any, shape: tuple[int, ...]) -> Array:
    """Return an array if it is contiguous and has this type and shape, where -1 is any length."""
    if not (
        isinstance(array, np.ndarray)
        and array.dtype == dtype
        and array.flags.c_contiguous
        and array.ndim == len(shape)
        and array.size > 0
        and (array.shape == shape or all(map(_fits, array.shape, shape)))
    ):
        raise TypeError(
            f"{name} must be a contiguous {np.dtype(dtype)} array of shape {shape}, not "
            f"{getattr(array, 'dtype', type(array))} of shape {np.shape(array)}"
        )
    return array
