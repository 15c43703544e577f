"""The HEALPix grid, and maps on it of which only the requested pixels are read.

A *cell* is a pixel of a coarser HEALPix grid. It holds 32 x 32 map pixels (fewer below Nside 32),
which are consecutive in nested order. The pixels under a tile are selected by whole cells.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine import is_dask

#: HEALPix's value for a pixel with no data.
UNSEEN = -1.6375e30

# The side of a cell, in map pixels. With smaller cells, selecting a tile's cells is slower; larger
# ones read more pixels outside the tile.
_CELL_SIDE = 32

# No point of a HEALPix pixel or cell is farther from its centre than this times sqrt(its area).
_CELL_REACH = 1.1


@dataclass(frozen=True)
class Grid:
    """The HEALPix grid of one Nside. Pixel indices are in nested order."""

    nside: int

    @property
    def size(self) -> int:
        """The number of pixels."""
        return 12 * self.nside**2

    @property
    def resolution(self) -> float:
        """The square root of a pixel's solid angle, in radians."""
        return math.sqrt(4 * math.pi / self.size)

    @cached_property
    def cells(self) -> "Grid":
        """The coarser grid whose pixels are the cells of this one."""
        return Grid(max(self.nside // _CELL_SIDE, 1))

    @property
    def reach(self) -> float:
        """An upper bound on the angle from a pixel's centre to its corners, in radians."""
        return _CELL_REACH * self.resolution

    @cached_property
    def centres(self) -> Array:
        """The unit vectors of all pixels, as (3, size). Use it only on coarse grids."""
        return self.vectors(np.arange(self.size))

    def vectors(self, pixels: Array) -> Array:
        """Return the unit vectors of pixels, as (3, n)."""
        return np.array(self._healpix.healpix_to_xyz(pixels))

    def in_ring_order(self, pixels: Array) -> Array:
        """Convert nested pixel indices to ring order."""
        return np.asarray(self._healpix.nested_to_ring(pixels))

    def neighbours(self, pixels: Array) -> Array:
        """Return each pixel's eight neighbours along a new last axis, with -1 for a missing one."""
        with np.errstate(invalid="ignore"):
            return np.moveaxis(self._healpix.neighbours(pixels), 0, -1)

    def around_poles(self, pixels: Array) -> list[tuple[Array, Array]]:
        """Return ``(rows, vector)`` for each pole that any of the sorted ``pixels`` touch.

        ``rows`` indexes ``pixels``, and ``vector`` is the pole's unit vector, of shape (3, 1).
        """
        corners = np.arange(1, 5) * self.nside**2 - 1, np.arange(8, 12) * self.nside**2
        found = []
        for wanted, z in zip(corners, (1.0, -1.0), strict=True):
            rows = np.searchsorted(pixels, wanted).clip(max=len(pixels) - 1)
            if len(rows := rows[pixels[rows] == wanted]):
                found.append((rows, np.array([[0], [0], [z]])))
        return found

    def within(self, cells: Array) -> Array:
        """Return the indices of all pixels in the given cells."""
        count = self.size // self.cells.size
        return np.asarray((cells[:, np.newaxis] * count + np.arange(count)).ravel())

    def spans(self, cells: Array, *, is_nested: bool) -> Array:
        """Return, as (2, n), a range of pixel indices that contains each of the given cells.

        The indices are in nested order if ``is_nested``, and otherwise in ring order.
        """
        if is_nested:
            return np.array([cells, cells + 1]) * (self.size // self.cells.size)
        # In ring order, the index at colatitude θ is size * (1 - cos θ) / 2 to within one ring,
        # which has at most 4 Nside pixels.
        colatitudes = np.arccos(self.cells.centres[2, cells])
        ends = np.clip(colatitudes + np.array([[-1], [1]]) * self.cells.reach, 0, np.pi)
        rings = np.array([[-4], [4]]) * self.nside
        return np.asarray((self.size * (1 - np.cos(ends)) / 2).astype(int) + rings)

    @property
    def _healpix(self) -> Any:
        try:
            from astropy_healpix import HEALPix
        except ImportError as error:
            raise ImportError(
                "HEALPix maps need astropy-healpix: install saf_photutils with its 'sphere' extra."
            ) from error
        return HEALPix(self.nside, "nested")


@dataclass(frozen=True)
class Chunks:
    """The computed chunks of a 1D dask array that a tile needs, and the first index of each."""

    starts: Array
    chunks: list[Array]

    def take(self, indices: Array) -> Array:
        """Return the values at ``indices`` of the whole array, or NaN outside these chunks."""
        values = np.full(len(indices), np.nan)
        owners = np.maximum(np.searchsorted(self.starts, indices, "right") - 1, 0)
        for owner in np.flatnonzero(np.bincount(owners)).tolist():
            start = self.starts[owner]
            rows = (indices >= start) & (indices < start + len(self.chunks[owner]))
            values[rows] = _floats(self.chunks[owner][indices[rows] - start])
        return values


@dataclass(frozen=True)
class SkyMap:
    """Values on a `Grid`: a number, an array, rows of a FITS table, a dask array or `Chunks`."""

    values: Any
    is_nested: bool = False
    unit: u.UnitBase | None = None
    #: For a partial map: the sorted HEALPix indices that it lists, and each one's row in
    #: ``values``.
    listed: tuple[Array, Array] | None = None
    blank: float | None = None

    def read(self, pixels: "Pixels") -> Array:
        """Return the pixels' values as floats, with NaN if masked, blank, infinite or unlisted."""
        if np.isscalar(self.values):
            return np.full(len(pixels.nested), self.values, float)
        indices = pixels.nested if self.is_nested else pixels.ring
        is_absent = np.zeros(len(indices), bool)
        if self.listed is not None:
            places = np.searchsorted(self.listed[0], indices).clip(max=len(self.listed[0]) - 1)
            indices, is_absent = self.listed[1][places], self.listed[0][places] != indices
        if isinstance(self.values, Chunks):
            values = self.values.take(indices)
        else:
            values = _floats(self.values[np.unravel_index(indices, self.values.shape)])
        for blank in {UNSEEN, UNSEEN if self.blank is None else self.blank}:
            # The tolerance allows for a blank value that was rounded to single precision.
            is_absent |= np.abs(values - blank) <= 1e-6 * abs(blank)
        values[is_absent | np.isinf(values)] = np.nan
        return values

    def chunks_under(self, grid: Grid, cells: Array) -> tuple[Array, list[Any]]:
        """Return the first indices and the lazy blocks of the dask chunks that cover ``cells``.

        Both are empty unless the map is a dask array.
        """
        if not is_dask(self.values):
            return np.empty(0, int), []
        starts = np.cumsum([0, *self.values.chunks[0][:-1]])
        first, last = np.searchsorted(starts, grid.spans(cells, is_nested=self.is_nested), "right")
        marks = np.zeros(len(starts) + 1, int)
        np.add.at(marks, np.maximum(first - 1, 0), 1)
        np.add.at(marks, last, -1)
        chosen = np.flatnonzero(marks.cumsum()[:-1])
        return starts[chosen], [self.values.blocks[index] for index in chosen.tolist()]

    def without_graph(self) -> "SkyMap":
        """Return the map with any dask array replaced by `None`. Each tile supplies `Chunks`."""
        return replace(self, values=None) if is_dask(self.values) else self


class Pixels:
    """A set of HEALPix pixels: their nested indices and, on demand, their ring indices."""

    def __init__(self, grid: Grid, nested: Array) -> None:
        self._grid, self.nested = grid, nested

    @cached_property
    def ring(self) -> Array:
        """The pixels' indices in ring order."""
        return self._grid.in_ring_order(self.nested)


def _floats(values: Any) -> Array:
    """Return a copy as floats, with NaN for masked values."""
    floats = np.array(np.asarray(getattr(values, "unmasked", values)), float)
    floats[np.broadcast_to(getattr(values, "mask", False), floats.shape)] = np.nan
    return floats
