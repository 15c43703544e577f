"""Overlapping tangent-plane tiles that cover the sphere.

A tile's *core* is the part of the sphere that it is responsible for: a box in longitude and
latitude, or a polar cap. Its *window* is the square image that is searched, which holds the core
and a margin, the *halo*. The projection is Lambert's azimuthal equal-area (ZEA): 16° from the
centre, it stretches a source by 1%.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from astropy.wcs import WCS

from saf_photutils._arrays import Array
from saf_photutils.finders.geometry.celestial import unit_vectors

# The maximum width of a core, in radians and in pixels. With narrower cores, most of the time goes
# on the halo and on planning each search. Wider ones distort sources, take more memory, and mix
# regions with different backgrounds.
_WIDEST_CORE, _MOST_PIXELS = math.radians(23), 800

# The maximum half-side of a window in the projection plane, in units of the sphere's radius.
_WIDEST_WINDOW = 1.0


@dataclass(frozen=True)
class SkyTile:
    """A core on the sphere, and a square window of ``side`` pixels of ``pixel`` radians."""

    number: int
    #: The core's least and greatest longitude and latitude, in radians.
    longitudes: tuple[float, float]
    latitudes: tuple[float, float]
    pixel: float
    side: int

    @cached_property
    def centre(self) -> tuple[float, float]:
        """The longitude and the latitude at which the plane touches the sphere."""
        poles = [end for end in self.latitudes if abs(end) == math.pi / 2]
        return sum(self.longitudes) / 2, poles[0] if poles else sum(self.latitudes) / 2

    @cached_property
    def _axes(self) -> Array:
        """Unit vectors of the window's +y (north), +x (west) and centre, as the rows of (3, 3)."""
        lon, lat = self.centre
        return unit_vectors(
            np.array([(lon, lat + math.pi / 2), (lon - math.pi / 2, 0), (lon, lat)]).T
        )

    def to_pixels(self, vectors: Array) -> Array:
        """Project (3, n) unit vectors to (n, 2) pixel positions (y, x) in the window."""
        # Not a matrix product, for which BLAS would start its own threads.
        north, west, height = (
            sum(a * v for a, v in zip(axis, vectors, strict=True)) for axis in self._axes
        )
        factors = np.sqrt(2 / np.maximum(1 + height, 1e-12)) / self.pixel
        return np.column_stack([north * factors, west * factors]) + (self.side - 1) / 2

    def bounds(self) -> Array:
        """Return the core's bounding box in pixels, as [[y_min, x_min], [y_max, x_max]]."""
        rim = np.meshgrid(np.linspace(*self.longitudes, 9), np.linspace(*self.latitudes, 9))
        positions = self.to_pixels(unit_vectors(np.reshape(rim, (2, -1))).T)
        return np.array([positions.min(axis=0), positions.max(axis=0)])

    def to_vectors(self, positions: Array) -> Array:
        """Convert (n, 2) pixel positions (y, x) to (n, 3) unit vectors."""
        offsets = (positions - (self.side - 1) / 2) * self.pixel
        squares = np.square(offsets).sum(axis=1, keepdims=True)
        local = np.hstack([offsets * np.sqrt(np.maximum(1 - squares / 4, 0)), 1 - squares / 2])
        return np.asarray(local @ self._axes)

    def depth(self, vectors: Array) -> Array:
        """Return the angle in radians of (n, 3) vectors from the core's edge, positive inside."""
        x, y, z = vectors.T
        lat, (west, east) = np.arctan2(z, np.hypot(x, y)), self.longitudes
        south, north = (end if abs(end) < math.pi / 2 else end * 9 for end in self.latitudes)
        depths = np.minimum(lat - south, north - lat)
        if east - west < 2 * math.pi:
            turn = (np.arctan2(y, x) - self.centre[0] + math.pi) % (2 * math.pi) - math.pi
            depths = np.minimum(depths, ((east - west) / 2 - np.abs(turn)) * np.cos(lat))
        return np.asarray(depths)

    def sees(self, vectors: Array, slack: float) -> Array:
        """Return which (3, n) unit vectors lie in the window, or within ``slack`` radians of it."""
        offsets = np.abs(self.to_pixels(vectors) - (self.side - 1) / 2).max(axis=1)
        is_near_side = self._axes[2] @ vectors > -0.99
        # The factor of 1.5 allows for the projection's stretch far from the centre.
        return np.asarray(is_near_side & (offsets < self.side / 2 + 1.5 * slack / self.pixel))


def flat_wcs(pixel: float, side: int, centre: tuple[float, float] = (0, 0)) -> WCS:
    """Return the WCS of a window around a Galactic position. Angles are in radians."""
    wcs, step = WCS(naxis=2), math.degrees(pixel)
    wcs.wcs.ctype = ["GLON-ZEA", "GLAT-ZEA"]
    wcs.wcs.crval, wcs.wcs.lonpole = np.degrees(centre), 180
    wcs.wcs.crpix, wcs.wcs.cdelt = [(side + 1) / 2] * 2, [-step, step]
    return wcs


def sky_tiles(pixel: float, halo: int) -> list[SkyTile]:
    """Return tiles that cover the sphere, with windows of one size and ``pixel`` in radians.

    Each window extends ``halo`` pixels beyond its core, up to the limit ``_WIDEST_WINDOW``.
    """
    count = math.ceil(math.pi / min(_WIDEST_CORE, _MOST_PIXELS * pixel))
    step = math.pi / count
    edges = [-math.pi / 2, *(step * (np.arange(count) + 0.5) - math.pi / 2).tolist(), math.pi / 2]
    cores, reach = [], step / 2
    for ends in pairwise(edges):
        is_cap = max(map(abs, ends)) == math.pi / 2
        widest = 0.0 if ends[0] < 0 < ends[1] else min(map(abs, ends))
        n = 1 if is_cap else math.ceil(2 * math.pi * math.cos(widest) / step - 1e-9)
        cores += [((2 * math.pi * i / n, 2 * math.pi * (i + 1) / n), ends) for i in range(n)]
        reach = max(reach, np.abs(SkyTile(0, *cores[-1], 1.0, 1).bounds()).max())
    side = 2 * math.ceil(min(reach / pixel + halo, _WIDEST_WINDOW / pixel))
    return [SkyTile(number, *core, pixel, side) for number, core in enumerate(cores)]
