"""Unpack NDData, HDUs, masked arrays and other containers, without loading their pixels.

A plane is any array-like object with ``shape``, ``dtype`` and slicing, which may be lazy.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import Cutout2D, NDData, NDUncertainty
from astropy.utils.masked import Masked

from saf_photutils._values import is_instance
from saf_photutils.engine import Plane, is_dask
from saf_photutils.finders.arguments import (
    IMAGE_HDUS,
    REAL_KINDS,
    describe,
    is_plane,
    stack_quantities,
)
from saf_photutils.io.fits_files import describe_other, describe_table
from saf_photutils.io.headers import card_value, full_header, warn
from saf_photutils.io.pixels import asinh_scale, from_asinh, full_index
from saf_photutils.io.units import header_unit

# For each array axis, the position that it is fixed at, or None where it is kept.
Index = tuple[int | None, ...]

# The power that turns each kind of uncertainty into a standard deviation.
_DEVIATION_POWERS = {"std": 1.0, "var": 0.5, "ivar": -0.5}


@dataclass(frozen=True)
class Contents:
    """A container's pixel array and its metadata.

    ``unit`` is that of ``plane`` as stored. For an uncertainty, ``plane ** power`` is the standard
    deviation. ``masks`` are nonzero at missing pixels, and ``box`` is a Background2D's box size.
    """

    plane: Plane
    unit: u.UnitBase | None = None
    masks: tuple[Plane, ...] = ()
    power: float = 1.0
    uncertainty: NDUncertainty | None = None
    wcs: Any = None  # a WCS, or the header to build one from if it is needed
    box: tuple[int, ...] | None = None
    header: Any = None  # a FITS header, or a container's meta
    psf: Any = None
    #: The plane's index, if it was cut from a stack of bands.
    plane_number: int | None = None


def unpack(value: Any, name: str) -> Contents:
    """Return the contents of any supported container, array or scalar."""
    if isinstance(value, NDData):
        inner = unpack(value.data, name)
        masks = inner.masks + mask_planes(value.mask, f"{name}.mask")
        unit = inner.unit if value.unit is None else value.unit
        own = {name: getattr(value, name) for name in ("uncertainty", "wcs", "psf")}
        return Contents(_linear(inner.plane, value.meta), unit, masks, header=value.meta, **own)
    if isinstance(value, Cutout2D):
        return replace(unpack(value.data, name), wcs=value.wcs)
    if isinstance(value, NDUncertainty):
        return _unpack_uncertainty(value, name)
    if is_instance(value, "photutils.background", "Background2D"):
        masks = mask_planes(value.coverage_mask, f"{name}.coverage_mask")
        box = tuple(int(side) for side in value.box_size)
        return replace(unpack(value.background, name), masks=masks, box=box)
    if isinstance(value, IMAGE_HDUS) and not isinstance(value, fits.GroupsHDU):
        return _unpack_hdu(value, name)
    if isinstance(value, fits.GroupsHDU | fits.BinTableHDU | fits.TableHDU):
        raise TypeError(f"{name} is no image, but {describe_other(value)}")
    if columns := getattr(getattr(value, "dtype", None), "names", None):
        raise TypeError(f"{name} is no image, but {describe_table(columns)}")
    if isinstance(value, fits.HDUList):
        raise TypeError(f"{name} is a whole HDUList: pass one image from it, such as hdul[0]")
    if isinstance(value, str | PathLike):
        raise TypeError(f"{name}={value!r} is not an image: read a file with open_image")
    contents = _unpack_array(value, name)
    if np.dtype(contents.plane.dtype).kind not in REAL_KINDS:
        raise TypeError(
            f"{name} must hold real numbers, but {describe(value)} has the dtype "
            f"{contents.plane.dtype}"
        )
    return contents


def mask_planes(mask: Any, name: str) -> tuple[Plane, ...]:
    """Return the planes that are nonzero where a mask, in any container, hides a pixel."""
    if mask is None:
        return ()
    contents = unpack(mask, name)
    hides_nothing = contents.plane.shape == () and not np.asarray(contents.plane)
    return contents.masks if hides_nothing else (contents.plane, *contents.masks)


def select(plane: Plane, index: Index) -> Plane:
    """Return a plane with some axes fixed, as a view."""
    if all(position is None for position in index):
        return plane
    if isinstance(plane, np.ndarray) or is_dask(plane):
        selected: Plane = plane[tuple(slice(None) if at is None else at for at in index)]
        return selected
    return _Selection(plane, index)


def _unpack_array(value: Any, name: str) -> Contents:
    if isinstance(value, Masked):
        return replace(_unpack_array(value.unmasked, name), masks=mask_planes(value.mask, name))
    if isinstance(value, np.ma.MaskedArray):
        # A MaskedColumn has the unit itself; a masked array of a Quantity has it on ``data``.
        unit = getattr(value, "unit", None) or getattr(value.data, "unit", None)
        return Contents(np.asarray(value), unit, mask_planes(value.mask, name))
    if isinstance(value, np.ndarray | np.generic):
        return Contents(np.asarray(value), getattr(value, "unit", None))
    if is_plane(value):
        return _unpack_lazy(value, name)
    try:
        array = np.asanyarray(stack_quantities(value))
    except (TypeError, ValueError, u.UnitsError) as error:
        raise TypeError(f"{name}={describe(value)} is not an array of one shape") from error
    return _unpack_array(array, name)


def _unpack_lazy(plane: Any, name: str) -> Contents:
    if is_dask(plane):
        if np.isnan(plane.shape).any():
            raise ValueError(
                f"{name} has the unknown shape {plane.shape}: call compute_chunk_sizes() on it"
            )
        dask_array = sys.modules["dask.array"]
        sample = dask_array.utils.meta_from_array(plane)
        if isinstance(sample, np.ma.MaskedArray):
            masks = (dask_array.ma.getmaskarray(plane),)
            return Contents(dask_array.ma.getdata(plane), masks=masks)
        return Contents(plane, getattr(sample, "unit", None))
    # Read one pixel to learn whether slices are masked arrays, as those of netCDF are.
    sample = plane[(slice(0, 1),) * len(plane.shape)]
    if isinstance(sample, np.ma.MaskedArray):
        masks = (_Mapped(plane, np.ma.getmaskarray, np.dtype(bool)),)
        return Contents(_Mapped(plane, np.ma.getdata, plane.dtype), masks=masks)
    return Contents(plane, getattr(sample, "unit", None))


def _unpack_uncertainty(uncertainty: NDUncertainty, name: str) -> Contents:
    kind = uncertainty.uncertainty_type
    if kind not in _DEVIATION_POWERS:
        warn(
            f"{name} is of the kind {kind!r} and is taken to be a standard deviation. Wrap it in "
            "StdDevUncertainty, VarianceUncertainty or InverseVariance to say what it is."
        )
    contents = unpack(uncertainty.array, name)
    return replace(contents, unit=uncertainty.unit, power=_DEVIATION_POWERS.get(kind, 1.0))


def _unpack_hdu(hdu: Any, name: str) -> Contents:
    if hdu.data is None:
        raise ValueError(f"{name} is the HDU {hdu.name!r}, which holds no image: try an extension")
    contents = unpack(hdu.data, name)
    plane, masks, dtype = contents.plane, contents.masks, np.dtype(contents.plane.dtype)
    # Where astropy has scaled the pixels, they are floats, and BLANK is already NaN.
    if dtype.kind in "iu":
        blank = card_value(hdu.header, "BLANK")
        scale = card_value(hdu.header, "BSCALE") or 1
        zero = card_value(hdu.header, "BZERO") or 0
        # FITS has unsigned bytes and signed wider integers. astropy offsets the others by BZERO.
        is_offset = (dtype.kind == "u") != (dtype.itemsize == 1)
        if isinstance(blank, int):
            is_blank = partial(np.equal, blank + int(zero) if is_offset else blank)
            masks += (_Mapped(plane, is_blank, np.dtype(bool)),)
        if not is_offset and (scale, zero) != (1, 0):
            plane = _Mapped(plane, partial(np.polyval, [float(scale), zero]), np.dtype(float))
    header = full_header(hdu)
    unit = header_unit(header) or contents.unit
    return Contents(_linear(plane, header), unit, masks, wcs=header, header=header)


def _linear(plane: Plane, header: Any) -> Plane:
    """Return the fluxes in a plane, which its header may say are stored as their asinh."""
    scale = asinh_scale(header, plane.shape, plane.__getitem__)
    dtype = np.result_type(plane.dtype, np.float32)
    return plane if scale is None else _Mapped(plane, partial(from_asinh, scale), dtype)


@dataclass(frozen=True, eq=False)
class _Mapped:
    """A plane whose regions pass through a function as they are read."""

    plane: Plane
    function: Callable[[Any], Any]
    dtype: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.plane.shape)

    def __getitem__(self, key: Any, /) -> Any:
        return self.function(self.plane[key])


@dataclass(frozen=True, eq=False)
class _Selection:
    """A lazy plane with some axes fixed."""

    plane: Plane
    index: Index

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n for n, at in zip(self.plane.shape, self.index, strict=True) if at is None)

    @property
    def dtype(self) -> Any:
        return self.plane.dtype

    def __getitem__(self, key: Any, /) -> Any:
        kept = iter(full_index(key, len(self.shape)))
        return self.plane[tuple(next(kept) if at is None else at for at in self.index)]
