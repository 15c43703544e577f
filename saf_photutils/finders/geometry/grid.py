"""Lengths and positions, between the pixel grid and the sky."""

from functools import cached_property
from itertools import product
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import BaseCoordinateFrame, SkyCoord
from astropy.table import Row, Table

from saf_photutils.finders.arguments import as_numbers, describe
from saf_photutils.finders.geometry.celestial import (
    WCS_LOCK,
    Celestial,
    Floats,
    find_celestial,
    unit_vectors,
)
from saf_photutils.io.user_tables import first_pixel, pixel_positions, sky_positions

# Pixels this close to square count as square. Tighter, and rounding in a header makes round
# templates needlessly elliptical; looser, and wide templates are visibly wrong.
SQUARE_TOLERANCE = 1e-4

# A sky position converted to pixels must map back to within this many pixels of itself. Tighter
# rejects approximate inverses; looser lets through iterations that have diverged.
INVERSE_TOLERANCE = 0.5

# If the image's centre is off the projection, a grid of this many points a side is searched for one
# on the sky. Fewer can miss a sliver of sky; more only costs time.
SEARCH_POINTS = 17

_SPEED_OF_LIGHT = u.Quantity(299_792.458, "km/s")

_COLUMN_PATTERNS = ("{}_centroid", "{}centroid", "{}")


class Geometry:
    """The pixel grid of an image and its place on the sky.

    Nothing is computed until it is asked for. Positions are zero-based arrays of shape
    ``(n, ndim)`` in array-axis order. ``wcs`` is `None`, or any WCS with astropy's common
    interface. One with fewer axes than ``shape`` describes the last array axes.
    """

    def __init__(self, wcs: Any, shape: tuple[int, ...]) -> None:
        self.wcs = wcs
        self.shape = tuple(shape)

    @property
    def has_sky(self) -> bool:
        """Whether positions can be given as a `~astropy.coordinates.SkyCoord`."""
        return self._sky is not None and self._sky.frame is not None

    @cached_property
    def metric(self) -> Floats:
        """The matrix from pixel offsets to offsets in square pixels of the same area.

        Its determinant is 1, it keeps the direction of +x, and it is in array-axis order.
        """
        metric = np.eye(len(self.shape))
        if self._sky is None:
            return metric
        gram = self._reference[1]
        stretch = np.linalg.cholesky(gram / _area(gram)).T
        if np.abs(stretch - np.eye(2)).max() > SQUARE_TOLERANCE:
            axes = [len(self.shape) - 1 - axis for axis in self._sky.pixel_axes]
            metric[np.ix_(axes, axes)] = stretch
        return metric

    def local_metrics(self, positions: Floats, reach: float) -> Floats:
        """Return the local `metric` at each position, as (n, 2, 2), for a 2-D image.

        All map to square pixels of the central pixel's area, so the determinant is the local pixel
        area over that one. It is NaN more than ``reach`` pixels beyond the projection's limb.
        """
        assert self._sky is not None
        gram = self._sky.gram(positions, reach) / self._pixel_radians**2
        metrics = np.zeros(gram.shape)
        with np.errstate(all="ignore"):
            metrics[:, 1, 1] = np.sqrt(gram[:, 0, 0])
            metrics[:, 1, 0] = gram[:, 0, 1] / metrics[:, 1, 1]
            metrics[:, 0, 0] = _area(gram) / metrics[:, 1, 1]
        return metrics

    @property
    def span(self) -> float:
        """The longest side in radians, at the scale of the centre."""
        return self._pixel_radians * max(self.shape)

    def to_pixels(self, length: Any, name: str) -> Any:
        """Return a length as a float, or several as an array, in equal-area square pixels."""
        values, unit = as_numbers(length, name)
        if unit is not None:
            values = values * self._pixels_per(unit, name, length)
        return float(values) if values.ndim == 0 else values

    def along(self, axis: int, width: Any, name: str) -> float:
        """Return a width along one axis, with x first, in pixels. It may be a spectral one."""
        unit = as_numbers(width, name)[1]
        if unit is None or unit.is_equivalent((u.pix, u.rad)):
            is_angle = unit is not None and unit.is_equivalent(u.rad)
            if is_angle and self._sky is not None and axis not in self._sky.pixel_axes:
                raise ValueError(f"{name} has the angle {width} for an axis that is off the sky")
            return float(self.to_pixels(width, name))
        for value, step in self._world_steps(axis):
            # A line's width in velocity is c times its relative width.
            is_doppler = unit.is_equivalent(u.m / u.s) and step.unit.is_equivalent((u.Hz, u.m))
            own = u.Quantity(abs(step / value) * _SPEED_OF_LIGHT if is_doppler else abs(step))
            if own.unit.is_equivalent(unit) and own.value > 0:
                return float((width / own).to_value(u.one))
        raise u.UnitConversionError(
            f"{name} has the width {width}, but the data has no WCS in such a unit along "
            f"{'xyz'[axis]}: give it in pixels"
        )

    def _world_steps(self, axis: int) -> list[tuple[u.Quantity, u.Quantity]]:
        """Return each world coordinate at the centre, and its change over a pixel along an axis."""
        wcs: Any = getattr(self.wcs, "low_level_wcs", self.wcs)
        if wcs is None or wcs.pixel_n_dim != len(self.shape):
            return []
        ends = (np.array(self.shape[::-1]) - 1) / 2 + np.outer([-0.5, 0.5], np.eye(3)[axis])
        with WCS_LOCK:
            world = zip(wcs.pixel_to_world_values(*ends.T), wcs.world_axis_units, strict=True)
        pairs = [u.Quantity(values, unit) for values, unit in world]
        return [(pair.mean(), pair[1] - pair[0]) for pair in pairs]

    def from_pixels(self, values: Any, like: Any) -> Any:
        """Return lengths in pixels in the unit of ``like``, or as they are if it has none."""
        unit = as_numbers(like, "length")[1]
        if unit is None:
            return values
        return u.Quantity(values / self._pixels_per(unit, "length", like), unit)

    def directions(self, positions: Floats, reach: Any = 0.0) -> Floats:
        """Return positions as unit vectors, with NaN beyond ``reach`` pixels off the projection."""
        return self._require_sky("directions").directions(np.asarray(positions, float), reach)

    def to_sky(self, positions: Floats, reach: Any = 0.0) -> SkyCoord:
        """Return the sky coordinates of positions, with NaN as for `directions`."""
        sky, positions = self._require_sky("sky coordinates"), np.asarray(positions, float)
        angles = sky.angles(positions)
        if (lost := np.isnan(angles[0])).any():
            x, y, z = sky.directions(positions[lost], np.broadcast_to(reach, lost.shape)[lost]).T
            angles[:, lost] = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
        lon, lat = np.degrees(angles)
        return SkyCoord(lon << u.deg, lat << u.deg, frame=sky.frame)

    def pixel_area(self, positions: Floats, reach: Any = 0.0) -> u.Quantity:
        """Return the solid angle of the pixel at each position, in square arcminutes."""
        gram = self._require_sky("pixel areas").gram(np.asarray(positions, float), np.add(reach, 1))
        return u.Quantity(_area(gram) * np.degrees(60.0) ** 2, u.arcmin**2)

    def jacobians(self, positions: Floats, reach: Any = 0.0) -> Floats:
        """Return the radians east and north of a step along each array axis, as (n, 2, ndim)."""
        sky, ndim = self._require_sky("angles on the sky"), len(self.shape)
        offsets, sides = sky.nearest_sides(np.asarray(positions, float), np.add(reach, 1))
        lon, lat = sky.angles(positions + offsets)
        east = np.stack([-np.sin(lon), np.cos(lon), 0 * lon], axis=-1)
        compass = np.stack([east, unit_vectors(np.array([lon, lat + np.pi / 2]))], axis=1)
        steps = np.eye(ndim)[[ndim - 1 - axis for axis in sky.pixel_axes]]
        jacobians: Floats = compass @ sides.transpose(0, 2, 1) @ steps
        return jacobians

    def to_positions(self, positions: Any, name: str) -> Floats:
        """Return positions from sky coordinates, from x, y pixel coordinates or from a table.

        A table's ``sky_centroid`` is preferred if the image has a celestial WCS, since its pixel
        columns may belong to another image. Sky positions outside the projection give NaN.
        """
        if isinstance(positions, Table | Row):
            positions = self._position_columns(Table(positions, copy=False), name)
        if isinstance(positions, list | tuple) and any(isinstance(p, SkyCoord) for p in positions):
            positions = SkyCoord(list(positions))
        if isinstance(positions, SkyCoord | BaseCoordinateFrame):
            return self._from_sky(SkyCoord(positions), name)

        ndim = len(self.shape)
        values = _pixel_values(positions, name)
        if values.ndim <= 1 and (ndim == 1 or values.size in (0, ndim)):
            values = values.reshape(-1, ndim)
        if values.ndim != 2 or values.shape[1] != ndim:
            raise ValueError(
                f"{name} must have the shape (n, {ndim}), with x first, but has {values.shape}"
            )
        return values[:, ::-1].copy()

    @cached_property
    def _sky(self) -> Celestial | None:
        if self.wcs is None:
            return None
        with WCS_LOCK:
            return find_celestial(getattr(self.wcs, "low_level_wcs", self.wcs))

    @cached_property
    def _reference(self) -> tuple[Floats, Floats]:
        """The image's centre, or the nearest point that is on the sky, and its Gram matrix."""
        assert self._sky is not None
        centre = (np.array(self.shape) - 1) / 2
        points = centre[None]
        gram = self._sky.gram(points)
        if not _area(gram)[0] > 0:
            axes = [np.linspace(0, size - 1, SEARCH_POINTS) for size in self.shape]
            points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
            points = points[np.argsort(np.linalg.norm(points - centre, axis=1), kind="stable")]
            gram = self._sky.gram(points)
        usable = np.flatnonzero(_area(gram) > 0)
        if usable.size == 0:
            raise ValueError(f"wcs puts no part of the image of shape {self.shape} on the sky")
        return points[usable[0]], gram[usable[0]]

    @cached_property
    def _pixel_radians(self) -> float:
        return float(np.sqrt(_area(self._reference[1])))

    def _pixels_per(self, unit: u.UnitBase, name: str, length: Any) -> float:
        if unit.is_equivalent(u.pix):
            return float(unit.to(u.pix))
        if not unit.is_equivalent(u.rad):
            raise u.UnitConversionError(f"{name}={describe(length)} must be in pixels or an angle")
        if self._sky is None:
            raise ValueError(
                f"{name}={describe(length)} is an angle, but the data has no celestial WCS: "
                "pass wcs=, or give it in pixels"
            )
        return float(unit.to(u.rad)) / self._pixel_radians

    def _require_sky(self, subject: str) -> Celestial:
        if self._sky is None or self._sky.frame is None:
            raise ValueError(f"{subject} need a celestial WCS, but the data has none: pass wcs=")
        return self._sky

    def _from_sky(self, coords: SkyCoord, name: str) -> Floats:
        sky = self._require_sky(f"{name} given as sky coordinates")
        if len(self.shape) != 2:
            raise ValueError(
                f"{name} given as sky coordinates do not fix a point in data of shape "
                f"{self.shape}: give pixel coordinates"
            )
        positions = np.full((coords.size, 2), np.nan)
        if coords.size == 0:
            return positions
        spherical = coords.transform_to(sky.frame, merge_attributes=False).spherical
        angles = np.array([_filled(spherical.lon.radian), _filled(spherical.lat.radian)])
        known = np.isfinite(angles).all(axis=0)
        if known.any():
            positions[known] = sky.invert(angles[:, known], self._reference[0])
        miss = np.linalg.norm(unit_vectors(sky.angles(positions)) - unit_vectors(angles), axis=1)
        positions[~(miss <= INVERSE_TOLERANCE * self._pixel_radians)] = np.nan
        return positions

    def _position_columns(self, table: Table, name: str) -> Any:
        columns = {column.lower(): table[column] for column in table.colnames}
        axes = "xyz"[: len(self.shape)]
        sky = columns.get("sky_centroid")
        has_coords = isinstance(sky, SkyCoord)
        if has_coords and len(axes) == 2 and self.has_sky:
            return sky
        for pattern in _COLUMN_PATTERNS:
            wanted = [pattern.format(axis) for axis in axes]
            if all(column in columns for column in wanted):
                pixels = np.column_stack([_pixel_values(columns[key], name) for key in wanted])
                return pixels - first_pixel(table)
        sky = sky if has_coords else sky_positions(table)
        if (sky is None or not self.has_sky) and (pixels := pixel_positions(table)) is not None:
            return pixels
        if sky is not None:
            return sky
        raise ValueError(
            f"{name} needs the columns {', '.join(axis + '_centroid' for axis in axes)}, or "
            f"{', '.join(axes)}, or ra and dec, or a SkyCoord sky_centroid, but has "
            f"{table.colnames}"
        )


def grid_offset(wcs: Any, other: Any, shape: tuple[int, ...]) -> float:
    """Return the largest offset, in pixels, between two WCS's sky positions of the same pixel.

    It is 0 unless both are celestial, and infinite if only ``wcs`` puts a tested pixel on the sky.
    """
    first, second = Geometry(wcs, shape), Geometry(other, shape)
    if not (first.has_sky and second.has_sky):
        return 0.0
    # Five points along each axis, since the corners of an all-sky map are off the sky.
    probes = np.array(list(product(*(np.linspace(0, size - 1, 5) for size in shape))))
    expected = first.to_sky(probes)
    found = second.to_sky(probes).transform_to(expected.frame)
    offsets = first.to_pixels(expected.separation(found), "offset")
    is_lost = np.any(np.isnan(offsets) & np.isfinite(expected.spherical.lat))
    return float(np.max(offsets, initial=np.inf if is_lost else 0, where=~np.isnan(offsets)))


def _area(gram: Floats) -> Floats:
    determinant = gram[..., 0, 0] * gram[..., 1, 1] - gram[..., 0, 1] ** 2
    area: Floats = np.sqrt(np.maximum(determinant, 0))
    return area


def _filled(values: Any) -> Floats:
    return as_numbers(values, "positions")[0].ravel()


def _pixel_values(positions: Any, name: str) -> Floats:
    values, unit = as_numbers(positions, name)
    if unit not in (None, u.pix):
        raise u.UnitConversionError(
            f"{name} must be in pixels or a SkyCoord, but has the unit '{unit}'"
        )
    return values
