"""Parsing and validation of the arguments of `find_on_sphere`."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from os import PathLike
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import BaseCoordinateFrame, SkyCoord
from astropy.io import fits

from saf_photutils.engine import is_dask
from saf_photutils.finders.arguments import IMAGE_HDUS, REAL_KINDS, describe
from saf_photutils.finders.base import Finder
from saf_photutils.finders.inputs.observation import MASK_SAMPLES, warn_if_inverted
from saf_photutils.finders.job.request import is_angle, is_on_sky
from saf_photutils.finders.settings.validators import MAX_BANDS, flag
from saf_photutils.finders.table.meta import observation_meta
from saf_photutils.io.beams import Beam, header_beam
from saf_photutils.io.headers import warn
from saf_photutils.io.healpix import StoredMap, open_healpix, stored_map
from saf_photutils.sky.healpix import Grid, Pixels, SkyMap

# Finder settings that apply only to flat images, each with the value at which it has no effect.
_ONLY_FOR_IMAGES = {"ratio": 1, "ndim": 2, "exclude_border": False} | dict.fromkeys(
    ("threshold", "peak_max", "xycoords", "sharpness_range", "roundness_range")
)

_DEFAULT_FRAME = "galactic"


@dataclass(frozen=True)
class SkyBand:
    """One band's data, with its optional mask, error, background and exposure maps."""

    data: SkyMap
    mask: SkyMap | None
    error: SkyMap | None
    background: SkyMap | None
    exposure: SkyMap | None

    def changed(self, function: Callable[[SkyMap], Any]) -> "SkyBand":
        """Return the band with a function applied to each of its maps, in a fixed order."""
        maps = (getattr(self, field.name) for field in fields(self))
        return SkyBand(*(each and function(each) for each in maps))


@dataclass(frozen=True)
class Sky:
    """All bands on one HEALPix grid, with the coordinate frame and each band's header beam."""

    grid: Grid
    frame: BaseCoordinateFrame
    bands: tuple[SkyBand, ...]
    beams: tuple[Beam | None, ...]
    #: Keywords that describe the observation, from the first header, for the catalogue's ``meta``.
    meta: dict[str, Any]

    def changed(self, function: Callable[[SkyMap], Any]) -> "Sky":
        """Return the sky with a function applied to every map, in a fixed order."""
        return replace(self, bands=tuple(band.changed(function) for band in self.bands))


def read_sky(
    maps: Any, others: dict[str, Any], n_bands: int | None, nested: Any, frame: Any
) -> Sky:
    """Validate the maps and return them as a `Sky`, without reading their pixels.

    ``others`` holds the ``mask``, ``error``, ``background`` and ``exposure`` arguments, in that
    order. ``n_bands`` is `None` for a finder with no ``sed``.
    """
    names = ["maps"] if n_bands is None else [f"maps[{band}]" for band in range(n_bands)]
    items = [_opened(*each) for each in zip(_bands(maps, n_bands), names, strict=True)]
    stored = [item for item in items if isinstance(item, StoredMap)]
    order = next((item.is_nested for item in stored if item.is_nested is not None), None)
    if nested is not None and flag(nested, "nested") and order is False:
        raise ValueError("nested=True contradicts the header of maps, whose ORDERING is RING")
    grid = Grid(_nside(items[0], names[0]))
    reader = _Reader(grid, bool(nested or order), _frame(frame, stored))
    columns: list[list[Any]] = [[reader.read(*each) for each in zip(items, names, strict=True)]]
    for name, value in others.items():
        is_one_a_band = n_bands is not None and _is_stack(value)
        values = _bands(value, n_bands, name) if is_one_a_band else [value] * len(items)
        columns.append([reader.read_optional(_opened(each, name), name) for each in values])
    if stored and frame is None and not any(item.frame for item in stored):
        warn("The map has no COORDSYS, so it is taken to be Galactic: add one, or pass frame=.")
    if stored and nested is None and order is None:
        warn("The map has no ORDERING, so it is taken for ring order: add one, or pass nested=.")
    if (mask := columns[1][0]) is not None:
        _check_mask(grid, mask, columns[0][0])
    beams = tuple(
        header_beam(item.header) if isinstance(item, StoredMap) else None for item in items
    )
    meta = observation_meta(stored[0].header) if stored else {}
    return Sky(grid, reader.frame, tuple(map(SkyBand, *columns)), beams, meta)


def _check_mask(grid: Grid, mask: SkyMap, data: SkyMap) -> None:
    """Warn if a sample of the mask suggests that it marks the good sky."""
    is_plain = isinstance(mask.values, np.ndarray) and not is_dask(data.values)
    if is_plain and mask.values.dtype != bool:
        sample = Pixels(grid, np.linspace(0, grid.size - 1, MASK_SAMPLES).astype(int))
        warn_if_inverted(mask.read(sample), data.read(sample))


def settings_for(finder: Finder, sky: Sky) -> Finder:
    """Return a copy of the finder for the sphere, with the headers' beams if it needs a shape.

    Raise `ValueError` for lengths in pixels, and for settings that apply only to flat images.
    """
    for name, idle in _ONLY_FOR_IMAGES.items():
        value = getattr(finder, name)
        if (value is not None) if idle is None else (value != idle):
            raise ValueError(f"{name}={describe(value)} is for images, and not for the sphere")
    if finder.statistic == "poisson" and finder.saturation not in (None, np.inf):
        raise ValueError("saturation cannot be used for counts on the sphere: mask those pixels")
    finder = copy.copy(finder)
    finder.background = None
    if finder.fwhm is None and finder.profile is None and finder.psf is None:
        widths = [beam.major for beam in sky.beams if beam and beam.major == beam.minor]
        if len(widths) < len(sky.bands):
            raise ValueError("on the sphere, the finder needs fwhm, profile or psf, as an angle")
        finder.psf = widths[0] if finder.sed is None else widths
    if not is_on_sky(finder):
        names = [n for n in ("fwhm", "profile", "scales", "psf") if getattr(finder, n) is not None]
        given = " with ".join(f"{name}={describe(getattr(finder, name))}" for name in names)
        raise ValueError(f"on the sphere, lengths must be angles, but {given} is in pixels")
    radius, apart = finder.flux_radius, finder.min_separation
    if (apart and not is_angle(apart)) or (isinstance(radius, u.Quantity) and not is_angle(radius)):
        raise ValueError("on the sphere, min_separation and flux_radius cannot be in pixels")
    if finder.apertures is not None and not is_angle(finder.apertures):
        raise ValueError("on the sphere, apertures must be angles")
    return finder


@dataclass(frozen=True)
class _Reader:
    """Converts inputs to `SkyMap`, and checks that each has this grid and frame.

    ``is_nested`` is the ordering assumed for a map whose header states none.
    """

    grid: Grid
    is_nested: bool
    frame: BaseCoordinateFrame

    def read_optional(self, item: Any, name: str) -> SkyMap | None:
        """Return a map, or a constant map if ``item`` is a number, or `None` if it is `None`."""
        if item is None:
            return None
        if isinstance(item, StoredMap) or np.ndim(item):
            return self.read(item, name)
        value = float(getattr(item, "value", item))
        if name in ("error", "exposure") and not 0 < value < math.inf:
            raise ValueError(f"{name} must be positive and finite, not {describe(item)}")
        return SkyMap(value, unit=getattr(item, "unit", None))

    def read(self, item: Any, name: str) -> SkyMap:
        """Return ``item`` as a `SkyMap`, after checking its Nside and frame."""
        if (nside := _nside(item, name)) != self.grid.nside:
            raise ValueError(f"{name} has an Nside of {nside}, but maps has {self.grid.nside}")
        if not isinstance(item, StoredMap):
            return SkyMap(item, self.is_nested, getattr(item, "unit", None))
        if item.frame not in (None, self.frame.name) and not _is_equatorial(item.frame, self.frame):
            raise ValueError(
                f"{name} is in the frame {item.frame}, but maps is in {self.frame.name}"
            )
        listed = None
        if item.pixels is not None:
            pixels = np.asarray(item.pixels, np.int64).ravel()
            places = np.argsort(pixels, kind="stable")
            listed = pixels[places], places
        order = self.is_nested if item.is_nested is None else item.is_nested
        return SkyMap(item.values, order, item.unit, listed, item.blank)


def _is_equatorial(name: str, frame: BaseCoordinateFrame) -> bool:
    """Return whether the header says equatorial (read as ICRS) and ``frame`` is FK5 or FK4."""
    return name == "icrs" and frame.name in ("fk5", "fk4")


def _is_stack(value: Any) -> bool:
    """Return whether a value has an entry for each band, and not for each pixel."""
    if type(value) in (list, tuple):
        return len(value) <= MAX_BANDS
    return len(getattr(value, "shape", ())) == 2


def _bands(value: Any, n_bands: int | None, name: str = "maps") -> list[Any]:
    if n_bands is None:
        if _is_stack(value) and type(value) in (list, tuple):
            raise ValueError(f"{name} is a sequence of {len(value)}: several bands need sed")
        return [value]
    if not _is_stack(value) or len(value) != n_bands:
        raise ValueError(f"{name} must have one map for each of the {n_bands} bands of sed")
    return list(value)


def _opened(item: Any, name: str) -> Any:
    """Return a file or an HDU as a `StoredMap`, and anything else as an array, a number or None."""
    if isinstance(item, str | PathLike):
        item = open_healpix(item)
    elif isinstance(item, (fits.HDUList, fits.BinTableHDU, *IMAGE_HDUS)):
        item = stored_map(item, name)
    elif not (item is None or isinstance(item, StoredMap) or is_dask(item)):
        item = np.asanyarray(item)
    values = item.values if isinstance(item, StoredMap) else item
    if values is not None and values.dtype.kind not in REAL_KINDS:
        raise TypeError(f"{name} must be a HEALPix map of real numbers, not {describe(values)}")
    return item


def _nside(item: Any, name: str) -> int:
    if isinstance(item, StoredMap) and item.pixels is not None:
        nside = item.nside
        if nside is None or item.pixels.size != item.values.size or item.values.size == 0:
            raise ValueError(f"{name} lists its pixels, but lacks NSIDE or a value for each")
        if not 0 <= item.pixels.min() <= item.pixels.max() < 12 * nside**2:
            raise ValueError(f"{name} lists pixels that an Nside of {nside} does not have")
    else:
        shape = (item.values.size,) if isinstance(item, StoredMap) else np.shape(item)
        nside = round(math.sqrt(shape[0] / 12)) if len(shape) == 1 else 0
        if nside == 0 or shape != (12 * nside**2,):
            raise ValueError(
                f"{name} has the shape {shape}, but a HEALPix map has 12 Nside² values in one "
                "row. Several bands need sed, and an image needs only the finder itself"
            )
    if nside < 1 or nside & (nside - 1):
        raise ValueError(f"{name} has an Nside of {nside}, which is not a power of 2")
    return nside


def _frame(given: Any, stored: list[StoredMap]) -> BaseCoordinateFrame:
    """Return the coordinate frame: the headers' if ``given`` is the default, or else ``given``.

    Raise `ValueError` if the two contradict each other.
    """
    stated = next((item.frame for item in stored if item.frame), None)
    if isinstance(given := _DEFAULT_FRAME if given is None else given, str):
        given = {"ecliptic": "barycentricmeanecliptic"}.get(given.lower(), given.lower())
        given = stated if stated and given == _DEFAULT_FRAME else given
    try:
        frame = SkyCoord(0, 0, unit="deg", frame=given).frame.replicate_without_data()
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"frame must be one of astropy's, such as 'galactic' or 'icrs', not {describe(given)}"
        ) from error
    if stated not in (None, frame.name) and not _is_equatorial(str(stated), frame):
        raise ValueError(
            f"frame={frame.name!r} contradicts the header of maps, which says {stated}"
        )
    return frame
