"""The celestial part of any WCS, in radians and unit vectors."""

import threading
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import (
    BarycentricMeanEcliptic,
    BaseCoordinateFrame,
    BaseRADecFrame,
    SkyCoord,
)
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# wcslib writes to a WCS even while it evaluates it, so threads that share one take turns.
WCS_LOCK = threading.RLock()

# Eight directions in which to look for a valid pixel, from one beyond the projection's limb.
_COMPASS = np.array([(np.cos(turn), np.sin(turn)) for turn in np.arange(8) * np.pi / 4])


@dataclass(frozen=True)
class Celestial:
    """The celestial part of a low-level WCS.

    Positions are (n, ndim) pixel coordinates in array-axis order. The limb is the boundary of the
    projection, beyond which pixels have no sky position, and ``reach`` is how many pixels beyond it
    a position is still accepted.
    """

    wcs: Any
    world_axes: tuple[int, int]  # longitude, latitude
    to_radians: tuple[float, float]
    pixel_axes: tuple[int, int]  # in the WCS's order, x first
    frame: BaseCoordinateFrame | None

    def world(self, positions: Floats) -> Any:
        """Return every world coordinate of positions in array-axis order."""
        with WCS_LOCK, np.errstate(all="ignore"):
            return self.wcs.pixel_to_world_values(*positions.T[::-1][: self.wcs.pixel_n_dim])

    def angles(self, positions: Floats) -> Floats:
        """Return longitudes and latitudes in radians, as two rows."""
        if len(positions) == 0:
            return np.empty((2, 0))
        world = self.world(positions)
        angles = np.array([world[axis] for axis in self.world_axes])
        angles *= np.array(self.to_radians)[:, None]
        # Cylindrical projections carry on past the poles.
        angles[:, np.abs(angles[1]) > np.pi / 2] = np.nan
        return angles

    def sides(self, positions: Floats) -> Floats:
        """Return the Jacobian d(unit vector) / d(pixel) at each position, as (n, 2, 3).

        Its two rows are the pixel's sides, as vectors tangent to the unit sphere.
        """
        ndim = positions.shape[1]
        steps = 0.5 * np.eye(ndim)[[ndim - 1 - axis for axis in self.pixel_axes]]
        probes = positions[:, None, None] + np.stack([steps, -steps])
        vectors = unit_vectors(self.angles(probes.reshape(-1, ndim))).reshape(-1, 2, 2, 3)
        return vectors[:, 0] - vectors[:, 1]

    def gram(self, positions: Floats, reach: Any = 0.0) -> Floats:
        """Return the Gram matrix J Jᵀ of the Jacobian J of `sides`, in steradians, as (n, 2, 2)."""
        sides = self.nearest_sides(positions, reach)[1]
        gram: Floats = sides @ sides.transpose(0, 2, 1)
        return gram

    def nearest_sides(self, positions: Floats, reach: Any) -> tuple[Floats, Floats]:
        """Return the offset to a pixel within ``reach`` wholly inside the limb, and its `sides`."""
        ndim, reach = positions.shape[1], np.broadcast_to(reach, len(positions))
        offsets, sides = np.zeros(positions.shape), self.sides(positions)
        steps = _COMPASS @ np.eye(ndim)[[ndim - 1 - axis for axis in self.pixel_axes]]
        lost, distance = np.flatnonzero(np.isnan(sides.sum(axis=(1, 2)))), 1.0
        while len(lost := lost[reach[lost] >= distance]):
            tried = self.sides((positions[lost, None] + distance * steps).reshape(-1, ndim))
            tried = tried.reshape(len(lost), len(steps), 2, 3)
            is_usable = np.isfinite(tried.sum(axis=(2, 3)))
            first = is_usable.argmax(axis=1)
            offsets[lost], sides[lost] = distance * steps[first], tried[np.arange(len(lost)), first]
            lost, distance = lost[~is_usable.any(axis=1)], 1.5 * distance
        return offsets, sides

    def directions(self, positions: Floats, reach: Any) -> Floats:
        """Return unit vectors, extrapolated linearly up to ``reach`` pixels beyond the limb."""
        vectors = unit_vectors(self.angles(positions))
        reach = np.broadcast_to(reach, len(positions))
        if len(lost := np.flatnonzero(np.isnan(vectors[:, 0]) & (reach > 0))):
            offsets, sides = self.nearest_sides(positions[lost], reach[lost])
            steps = offsets[:, ::-1][:, list(self.pixel_axes)]
            found = unit_vectors(self.angles(positions[lost] + offsets))
            found -= np.einsum("na,nav->nv", steps, sides)
            vectors[lost] = found / np.linalg.norm(found, axis=1, keepdims=True)
        return vectors

    def invert(self, angles: Floats, centre: Floats) -> Floats:
        """Return the pixel positions of (2, n) angles in radians, without checking convergence.

        Any other world coordinates take their values at the pixel ``centre``.
        """
        world = [np.full(angles.shape[1], value[0]) for value in self.world(centre[None])]
        for axis, angle, factor in zip(self.world_axes, angles, self.to_radians, strict=True):
            world[axis] = angle / factor
        with WCS_LOCK, np.errstate(all="ignore"):
            if isinstance(self.wcs, WCS):
                # The common interface warns where a distortion's inverse does not converge.
                pixels = self.wcs.all_world2pix(*world, 0, quiet=True, tolerance=1e-6)
            else:
                pixels = self.wcs.world_to_pixel_values(*world)
        return np.column_stack(pixels[::-1])


def find_celestial(wcs: Any) -> Celestial | None:
    """Return the celestial part of a low-level WCS, if it spans exactly two pixel axes."""
    found = _fits_sky(wcs) if isinstance(wcs, WCS) else _generic_sky(wcs)
    if found is None:
        return None
    lon, lat, frame = found
    pixel_axes = np.flatnonzero(wcs.axis_correlation_matrix[[lon, lat]].any(axis=0))
    if len(pixel_axes) != 2:
        return None
    units = wcs.world_axis_units
    to_radians = (u.Unit(units[lon]).to(u.rad), u.Unit(units[lat]).to(u.rad))
    return Celestial(wcs, (lon, lat), to_radians, (int(pixel_axes[0]), int(pixel_axes[1])), frame)


def _fits_sky(wcs: WCS) -> tuple[int, int, BaseCoordinateFrame | None] | None:
    """Return a FITS WCS's longitude axis, latitude axis and frame, or `None` if it has no sky.

    This avoids astropy's common WCS interface, which is slow and can warn about spectral or time
    axes.
    """
    if not wcs.has_celestial:
        return None
    try:
        frame = wcs_to_celestial_frame(wcs)
    except ValueError:
        # A system that astropy has no frame for still has pixels of a known angular size.
        frame = None
    if isinstance(frame, BaseRADecFrame) and wcs.wcs.lngtyp != "RA":
        frame = _other_frame(frame, is_ecliptic=wcs.wcs.lngtyp == "ELON")
    return wcs.wcs.lng, wcs.wcs.lat, frame


def _other_frame(frame: BaseRADecFrame, *, is_ecliptic: bool) -> BaseCoordinateFrame | None:
    """Return the true frame of axes that astropy takes for equatorial ones.

    astropy goes by RADESYS, which wcslib sets for ecliptic and helioecliptic axes too.
    """
    equinox = getattr(frame, "equinox", "J2000")
    return BarycentricMeanEcliptic(equinox=equinox) if is_ecliptic else None


def _generic_sky(wcs: Any) -> tuple[int, int, BaseCoordinateFrame | None] | None:
    components = [component[:2] for component in wcs.world_axis_object_components]
    for key, (kind, _, options, *_) in wcs.world_axis_object_classes.items():
        if kind is SkyCoord and (key, 0) in components and (key, 1) in components:
            lon, lat = components.index((key, 0)), components.index((key, 1))
            frame, axis = options.get("frame"), str(wcs.world_axis_physical_types[lon])
            if isinstance(frame, BaseRADecFrame) and axis.endswith("ecliptic.lon"):
                frame = _other_frame(frame, is_ecliptic=axis == "pos.ecliptic.lon")
            return lon, lat, frame
    return None


def unit_vectors(angles: Floats) -> Floats:
    """Return longitudes and latitudes in radians as vectors along a last axis."""
    lon, lat = angles
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)
