"""The one WCS of a call, which its bands and maps must share."""

from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.wcsapi import (
    BaseHighLevelWCS,
    BaseLowLevelWCS,
    HighLevelWCSWrapper,
    SlicedLowLevelWCS,
)

from saf_photutils.finders.arguments import describe
from saf_photutils.finders.geometry.celestial import WCS_LOCK
from saf_photutils.finders.geometry.grid import Geometry, grid_offset
from saf_photutils.finders.inputs.containers import Contents, Index
from saf_photutils.io.headers import warn
from saf_photutils.io.wcs import header_wcs, without_stale_sip

# Bands share a grid if their pixels agree to this many pixels. Tighter refuses headers that
# differ only by rounding; looser lets a misalignment bias amplitudes.
GRID_TOLERANCE = 0.05

# An error, background or exposure map gets a warning if its WCS is off by more pixels than this. It
# is loose, since such maps are smooth and often lack the last astrometric correction.
MAP_TOLERANCE = 1.0


def common_wcs(images: list[Contents], indices: list[Index], given: Any) -> Any:
    """Return ``given``, or else the first band's WCS. Raise if the bands' grids differ."""
    distinct = {id(image.wcs): band for band, image in reversed(list(enumerate(images)))}
    bands = sorted(band for band in distinct.values() if images[band].wcs is not None)
    own = {}
    if given is None or len(bands) > 1:
        own = {band: without_stale_sip(images[band].wcs, images[band].header) for band in bands}
        own = {band: _reduce_wcs(wcs, indices[band]) for band, wcs in own.items()}
        own = {band: wcs for band, wcs in own.items() if wcs is not None}
    if len(own) > 1:
        _check_one_grid(own, images[0].plane.shape)
    return next(iter(own.values()), None) if given is None else _reduce_wcs(given, indices[0])


def _reduce_wcs(wcs: Any, index: Index) -> Any:
    """Return a WCS, or that of a header, for the axes that an index keeps."""
    if isinstance(wcs, fits.Header):
        wcs = header_wcs(wcs)
        if wcs is None:
            return None
    if not isinstance(wcs, BaseHighLevelWCS | BaseLowLevelWCS):
        raise TypeError(f"wcs must be a WCS or a FITS header, not {describe(wcs)}")
    low_level: Any = getattr(wcs, "low_level_wcs", wcs)
    n_axes = low_level.pixel_n_dim
    if n_axes == index.count(None):
        return wcs
    # FITS lets a WCS have trailing axes that the array lacks; these are of length 1.
    index = ((0,) * n_axes + index)[-n_axes:]
    if None not in index:
        return None
    if all(at is None for at in index):
        return wcs
    with WCS_LOCK:
        kept = [axis for axis, at in enumerate(reversed(index)) if at is None]
        if isinstance(wcs, WCS) and _is_separable(wcs, kept):
            return wcs.sub([axis + 1 for axis in kept])
        slices = tuple(slice(None) if at is None else at for at in index)
        return HighLevelWCSWrapper(SlicedLowLevelWCS(low_level, slices))


def _is_separable(wcs: WCS, kept: list[int]) -> bool:
    """Return whether the kept axes of a FITS WCS are independent of the others."""
    is_kept = np.isin(np.arange(wcs.naxis), kept)
    return not wcs.axis_correlation_matrix[is_kept[:, None] != is_kept].any()


def _check_one_grid(wcs_by_band: dict[int, Any], shape: tuple[int, ...]) -> None:
    on_sky = [band for band, wcs in wcs_by_band.items() if Geometry(wcs, shape).has_sky]
    for band in on_sky[1:]:
        offset = grid_offset(wcs_by_band[on_sky[0]], wcs_by_band[band], shape)
        if offset > GRID_TOLERANCE:
            raise ValueError(
                f"the WCS of data[{band}] differs from that of data[{on_sky[0]}] by up to "
                f"{offset:.3g} pixels: reproject the bands onto one grid"
            )


def warn_of_another_grid(name: str, own: Any, wcs: Any, shape: tuple[int, ...]) -> None:
    """Warn if a map's own WCS puts its pixels elsewhere than the data's."""
    own = _reduce_wcs(own, (None,) * len(shape))
    if (offset := grid_offset(wcs, own, shape)) > MAP_TOLERANCE:
        warn(
            f"The WCS of {name} differs from the data's by up to {offset:.3g} pixels, but it is "
            "applied pixel by pixel. Reproject it onto the data's grid."
        )
