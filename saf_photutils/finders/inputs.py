"""Turn the arguments of a finder's call into the engine's frame, with units and WCS set aside."""

import warnings
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyUserWarning
from astropy.wcs import WCS
from astropy.wcs.wcsapi import (
    BaseHighLevelWCS,
    BaseLowLevelWCS,
    HighLevelWCSWrapper,
    SlicedLowLevelWCS,
)

from saf_photutils.engine import Band, Defects, Frame, Layer, Plane
from saf_photutils.finders.celestial import WCS_LOCK
from saf_photutils.finders.containers import Contents, Index, mask_planes, select, unpack
from saf_photutils.finders.geometry import Geometry, grid_offset
from saf_photutils.finders.validators import as_numbers, describe
from saf_photutils.io.headers import Beam, card_value, header_beam, header_wcs

# Bands share a grid if their pixels agree to this many pixels. Tighter refuses headers that
# differ only by rounding; looser lets a misalignment bias amplitudes.
GRID_TOLERANCE = 0.05

# Other maps are smooth, and their headers often lack the last astrometric correction.
MAP_TOLERANCE = 1.0


@dataclass(frozen=True)
class Observation:
    """A frame for the engine, and what is needed to restore units and coordinates afterwards.

    ``unit`` and ``exposure_unit`` are `None` for plain numbers. A ``wcs`` with fewer axes than
    the frame describes its last array axes.
    """

    frame: Frame
    unit: u.UnitBase | None = None
    exposure_unit: u.UnitBase | None = None
    wcs: Any = None
    background_box: tuple[int, ...] | None = None
    #: What each band's container says of its PSF and its beam, or `None`.
    psfs: tuple[Any, ...] = ()
    beams: tuple[Beam | None, ...] = ()
    #: The unit that each band came in.
    band_units: tuple[u.UnitBase | None, ...] = ()

    @property
    def is_beam_map(self) -> bool:
        """Whether the image was restored with a known beam, so that it has no PSF to learn."""
        return any(self.beams) or u.beam in getattr(self.unit, "bases", ())


def read_inputs(
    data: Any,
    mask: Any = None,
    *,
    error: Any = None,
    background: Any = None,
    exposure: Any = None,
    wcs: Any = None,
    ndim: int = 2,
    n_bands: int | None = None,
) -> Observation:
    """Check a call's arguments against each other, and describe them without copying an image.

    With ``n_bands``, ``data`` is a sequence or a stack of bands, and the other maps are one for
    all or one a band. Plain numbers are in the unit of the band that they belong to.
    """
    images, indices = _read_bands(data, ndim, n_bands)
    grid = _Grid(images[0].plane.shape, n_bands)
    masks = grid.read_masks(mask)
    errors = grid.read(error, "error")
    backgrounds = grid.read(background, "background")
    exposures = grid.read(exposure, "exposure")
    unit = images[0].unit
    exposure_unit = exposures[0].unit if exposures[0] else None

    bands = []
    for band, image in enumerate(images):
        if (image.unit is None) != (unit is None):
            raise u.UnitConversionError(
                f"data[{band}] has {_unit_text(image.unit)}, but data[0] has {_unit_text(unit)}"
            )
        factor = _factor(image.unit, unit, f"data[{band}]", "data[0]")
        deviation = errors[band]
        if deviation is None and image.uncertainty is not None:
            deviation = grid.fit(
                unpack(image.uncertainty, "data.uncertainty"), "data.uncertainty", band
            )
        maps = (image, deviation, backgrounds[band], exposures[band])
        hidden = [plane for item in maps if item for plane in item.masks]
        bands.append(
            Band(
                Layer(image.plane, factor),
                masks=(*masks[band], *hidden),
                error=_layer(deviation, "error", image.unit, factor),
                background=_layer(backgrounds[band], "background", image.unit, factor),
                exposure=_layer(exposures[band], "exposure", exposure_unit),
                defects=Defects(claimed_saturation=_claimed_saturation(image, factor)),
            )
        )
    boxes = [item.box for item in backgrounds if item and item.box]
    wcs = _common_wcs(images, indices, wcs)
    for name, items in (("error", errors), ("background", backgrounds), ("exposure", exposures)):
        if wcs is not None and items[0] and items[0].wcs is not None:
            _warn_of_another_grid(name, items[0].wcs, wcs, grid.shape)
    return Observation(
        Frame(tuple(bands)),
        unit,
        exposure_unit,
        wcs,
        min(boxes, default=None),
        tuple(image.psf for image in images),
        tuple(header_beam(image.header) if image.header else None for image in images),
        tuple(image.unit for image in images),
    )


def _claimed_saturation(image: Contents, factor: float) -> float | None:
    """Return the header's ``SATURATE`` in the first band's unit, if it is a number."""
    level = card_value(image.header, "SATURATE") if image.header else None
    is_number = isinstance(level, Real) and not isinstance(level, bool)
    return factor * float(level) if is_number and np.isfinite(float(level)) else None  # type: ignore[arg-type]


def with_defects(frame: Frame, **settings: Any) -> Frame:
    """Return a frame with some of each band's `Defects` changed."""
    bands = (replace(band, defects=replace(band.defects, **settings)) for band in frame.bands)
    return replace(frame, bands=tuple(bands))


def as_layer(value: Any, name: str, observation: Observation) -> Layer:
    """Return a scalar or a map of limits in the data's unit. Masked limits are infinite."""
    contents = _Grid(observation.frame.shape, None).fit(unpack(value, name), name, 0)
    plane = contents.plane
    for mask in contents.masks:
        plane = np.where(mask[...], np.inf, plane[...])
    return Layer(plane, _factor(contents.unit, observation.unit, name))


def in_data_unit(value: Any, name: str, unit: u.UnitBase | None) -> float:
    """Return a scalar in the data's unit, which a plain number is taken to have already."""
    number, own_unit = as_numbers(value, name)
    if number.ndim:
        raise TypeError(f"{name} must be a scalar, not {describe(value)}")
    return float(number) * _factor(own_unit, unit, f"{name}={describe(value)}")


@dataclass(frozen=True)
class _Grid:
    """The shape and the bands that every map must fit."""

    shape: tuple[int, ...]
    n_bands: int | None

    def read(self, value: Any, name: str) -> list[Contents | None]:
        """Return an optional map for each band."""
        if self._is_one_a_band(value, name):
            single = replace(self, n_bands=None)
            return [single.read(item, f"{name}[{band}]")[0] for band, item in enumerate(value)]
        bands = range(self.n_bands or 1)
        if value is None:
            return [None for _ in bands]
        contents = unpack(value, name)
        if contents.plane.shape in ((), (self.n_bands,)) and contents.plane.shape != self.shape:
            _check_constants(contents.plane, value, name)
        return [self.fit(contents, name, band) for band in bands]

    def read_masks(self, mask: Any, name: str = "mask") -> list[tuple[Plane, ...]]:
        """Return the planes of an optional mask for each band."""
        if self._is_one_a_band(mask, name):
            single = replace(self, n_bands=None)
            return [single.read_masks(item, f"{name}[{i}]")[0] for i, item in enumerate(mask)]
        planes = mask_planes(mask, name)
        bands = range(self.n_bands or 1)
        return [tuple(self._fit_plane(plane, name, band) for plane in planes) for band in bands]

    def fit(self, contents: Contents, name: str, band: int) -> Contents:
        """Return one band of a map and of its masks, in the image's shape."""
        plane = self._fit_plane(contents.plane, name, band)
        masks = tuple(self._fit_plane(mask, f"{name}'s mask", band) for mask in contents.masks)
        return replace(contents, plane=plane, masks=masks)

    def _fit_plane(self, plane: Plane, name: str, band: int) -> Plane:
        found = tuple(plane.shape)
        if found == ():
            return np.broadcast_to(np.asarray(plane), self.shape)
        index = _squeeze(found, len(self.shape))
        if _kept(found, index) == self.shape:
            return select(plane, index)
        if self.n_bands is not None:
            index = _squeeze(found, len(self.shape) + 1)
            if _kept(found, index) == (self.n_bands, *self.shape):
                return select(plane, _at_band(index, band))
            if found == (self.n_bands,):
                return np.broadcast_to(np.asarray(plane[band]), self.shape)
        bands = "" if self.n_bands is None else f" in each of {self.n_bands} bands"
        raise ValueError(f"{name} has the shape {found}, but the data has {self.shape}{bands}")

    def _is_one_a_band(self, value: Any, name: str) -> bool:
        if self.n_bands is None or not isinstance(value, list | tuple):
            return False
        if len(value) != self.n_bands:
            raise ValueError(f"{name} has {len(value)} entries, but sed has {self.n_bands} bands")
        return True


def _read_bands(data: Any, ndim: int, n_bands: int | None) -> tuple[list[Contents], list[Index]]:
    """Return each band with ``ndim`` axes, and the index that cut it from its container."""
    if n_bands is None:
        image, index = _read_image(data, "data", ndim)
        return [image], [index]
    if not isinstance(data, list | tuple):
        return _read_stack(unpack(data, "data"), ndim, n_bands)
    if len(data) != n_bands:
        raise ValueError(f"data has {len(data)} bands, but sed has {n_bands}")
    pairs = [_read_image(item, f"data[{band}]", ndim) for band, item in enumerate(data)]
    images = [image for image, _ in pairs]
    for band, image in enumerate(images):
        if image.plane.shape != images[0].plane.shape:
            raise ValueError(
                f"data[{band}] has the shape {image.plane.shape}, but data[0] has "
                f"{images[0].plane.shape}: reproject the bands onto one grid"
            )
    return images, [index for _, index in pairs]


def _read_image(data: Any, name: str, ndim: int) -> tuple[Contents, Index]:
    contents = unpack(data, name)
    found = _nonempty_shape(contents, name)
    index = _squeeze(found, ndim)
    shape = _kept(found, index)
    if len(shape) != ndim:
        raise ValueError(
            f"{name} has the shape {found}, but ndim={ndim}. Pass ndim=1 for a spectrum, ndim=2 "
            "for an image or ndim=3 for a cube, or sed= for a stack of bands"
        )
    return _Grid(shape, None).fit(contents, name, 0), index


def _read_stack(stack: Contents, ndim: int, n_bands: int) -> tuple[list[Contents], list[Index]]:
    found = _nonempty_shape(stack, "data")
    index = _squeeze(found, ndim + 1)
    shape = _kept(found, index)
    if len(shape) != ndim + 1 or shape[0] != n_bands:
        raise ValueError(
            f"data has the shape {found}, but sed has {n_bands} bands: pass a sequence of "
            f"{n_bands} arrays with ndim={ndim}, or a stack of them along the first axis"
        )
    grid = _Grid(shape[1:], n_bands)
    bands = range(n_bands)
    return [grid.fit(stack, "data", band) for band in bands], [_at_band(index, 0)] * n_bands


def _nonempty_shape(contents: Contents, name: str) -> tuple[int, ...]:
    shape = tuple(contents.plane.shape)
    if 0 in shape:
        raise ValueError(f"{name} is empty: it has the shape {shape}")
    return shape


def _squeeze(shape: tuple[int, ...], ndim: int) -> Index:
    """Return the index that drops axes of length 1, leading ones first, until ``ndim`` remain."""
    dropped = [axis for axis, size in enumerate(shape) if size == 1][: max(0, len(shape) - ndim)]
    return tuple(0 if axis in dropped else None for axis in range(len(shape)))


def _kept(shape: tuple[int, ...], index: Index) -> tuple[int, ...]:
    return tuple(size for size, at in zip(shape, index, strict=True) if at is None)


def _at_band(index: Index, band: int) -> Index:
    axis = index.index(None)
    return (*index[:axis], band, *index[axis + 1 :])


def _check_constants(plane: Plane, value: Any, name: str) -> None:
    """Refuse a constant that would silently mask a whole band."""
    numbers = np.asarray(plane)
    may_be_negative = name.startswith("background")
    if not np.all(np.isfinite(numbers) & (may_be_negative | (numbers > 0))):
        needed = "finite" if may_be_negative else "positive and finite"
        raise ValueError(f"{name} must be {needed}, not {describe(value)}")


def _layer(
    contents: Contents | None, name: str, unit: u.UnitBase | None, factor: float = 1.0
) -> Layer | None:
    """Return a map converted to its band's unit, and then multiplied by the band's factor."""
    if contents is None:
        return None
    own_unit = contents.unit
    if own_unit is not None and contents.power != 1:
        own_unit = own_unit**contents.power
    return Layer(contents.plane, factor * _factor(own_unit, unit, name), contents.power)


def _factor(
    own_unit: u.UnitBase | None, unit: u.UnitBase | None, name: str, target: str = "the data"
) -> float:
    if own_unit is None or own_unit == unit:
        return 1.0
    try:
        return float(own_unit.to(u.one if unit is None else unit))
    except ValueError:
        raise u.UnitConversionError(
            f"{name} has {_unit_text(own_unit)}, which does not convert: {target} has "
            f"{_unit_text(unit)}"
        ) from None


def _unit_text(unit: u.UnitBase | None) -> str:
    return "no unit" if unit is None else f"the unit '{unit}'"


def _common_wcs(images: list[Contents], indices: list[Index], given: Any) -> Any:
    """Return the WCS given, or else the bands' own, which must agree with each other."""
    distinct = {id(image.wcs): band for band, image in reversed(list(enumerate(images)))}
    bands = sorted(band for band in distinct.values() if images[band].wcs is not None)
    own = {}
    if given is None or len(bands) > 1:
        own = {band: _reduce_wcs(images[band].wcs, indices[band]) for band in bands}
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


def _warn_of_another_grid(name: str, own: Any, wcs: Any, shape: tuple[int, ...]) -> None:
    own = _reduce_wcs(own, (None,) * len(shape))
    if (offset := grid_offset(wcs, own, shape)) > MAP_TOLERANCE:
        warnings.warn(
            f"The WCS of {name} differs from the data's by up to {offset:.3g} pixels, but it is "
            "applied pixel by pixel. Reproject it onto the data's grid.",
            AstropyUserWarning,
            stacklevel=3,
        )
