"""The HEALPix grid, and maps on it that are read a few pixels at a time."""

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

# Pixels are listed in square cells of this side. Smaller cells are slower to choose; larger ones
# reach farther past a tile.
_CELL_SIDE = 32

# No point of a cell is farther from its centre than this many of its nominal sides.
_CELL_REACH = 1.1


@dataclass(frozen=True)
class Grid:
    """The pixels of one Nside, which are numbered in nested order."""

    nside: int

    @property
    def size(self) -> int:
        """The number of pixels."""
        return 12 * self.nside**2

    @property
    def resolution(self) -> float:
        """The root of a pixel's solid angle, in radians."""
        return math.sqrt(4 * math.pi / self.size)

    @cached_property
    def cells(self) -> "Grid":
        """A coarser grid, each of whose pixels holds a run of this one's."""
        return Grid(max(self.nside // _CELL_SIDE, 1))

    @property
    def reach(self) -> float:
        """The greatest angle from a pixel's centre to its corners."""
        return _CELL_REACH * self.resolution

    @cached_property
    def centres(self) -> Array:
        """Every pixel's unit vector. It is for coarse grids."""
        return self.vectors(np.arange(self.size))

    def vectors(self, pixels: Array) -> Array:
        """Return the unit vectors of pixels, as (3, n)."""
        return np.array(self._healpix.healpix_to_xyz(pixels))

    def in_ring_order(self, pixels: Array) -> Array:
        """Return the numbers that pixels have in ring order."""
        return np.asarray(self._healpix.nested_to_ring(pixels))

    def neighbours(self, pixels: Array) -> Array:
        """Return the eight pixels around each as a last axis, with -1 where there is none."""
        with np.errstate(invalid="ignore"):
            return np.moveaxis(self._healpix.neighbours(pixels), 0, -1)

    def around_poles(self, pixels: Array) -> list[tuple[Array, Array]]:
        """Return which of some sorted pixels touch each pole, with that pole's (3, 1) vector."""
        corners = np.arange(1, 5) * self.nside**2 - 1, np.arange(8, 12) * self.nside**2
        found = []
        for wanted, z in zip(corners, (1.0, -1.0), strict=True):
            rows = np.searchsorted(pixels, wanted).clip(max=len(pixels) - 1)
            if len(rows := rows[pixels[rows] == wanted]):
                found.append((rows, np.array([[0], [0], [z]])))
        return found

    def within(self, cells: Array) -> Array:
        """Return the pixels of some `cells`."""
        count = self.size // self.cells.size
        return np.asarray((cells[:, np.newaxis] * count + np.arange(count)).ravel())

    def spans(self, cells: Array, *, is_nested: bool) -> Array:
        """Return ranges of indices, as (2, n), that hold the pixels of some `cells`."""
        if is_nested:
            return np.array([cells, cells + 1]) * (self.size // self.cells.size)
        # Rings of equal area run from north to south, and none has more than 4 Nside pixels.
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
    """Some chunks of a dask array, and the index at which each starts."""

    starts: Array
    chunks: list[Array]

    def take(self, indices: Array) -> Array:
        """Return the values at some indices, with NaN for those in other chunks."""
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
    #: Where only some pixels are listed, their rising indices, and the place of each in ``values``.
    listed: tuple[Array, Array] | None = None
    blank: float | None = None

    def read(self, pixels: "Pixels") -> Array:
        """Return the values of pixels as floats, with NaN where there are none."""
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
            # Single precision rounds the blank.
            is_absent |= np.abs(values - blank) <= 1e-6 * abs(blank)
        values[is_absent | np.isinf(values)] = np.nan
        return values

    def chunks_under(self, grid: Grid, cells: Array) -> tuple[Array, list[Any]]:
        """Return the starts and the lazy chunks that hold some cells, if it is a dask array."""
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
        """Return the map without any dask array, which its `Chunks` are to replace."""
        return replace(self, values=None) if is_dask(self.values) else self


class Pixels:
    """Some pixels of a grid, by their numbers in either order."""

    def __init__(self, grid: Grid, nested: Array) -> None:
        self._grid, self.nested = grid, nested

    @cached_property
    def ring(self) -> Array:
        """Their numbers in ring order."""
        return self._grid.in_ring_order(self.nested)


def _floats(values: Any) -> Array:
    """Return a copy as floats, with NaN for what is masked."""
    floats = np.array(np.asarray(getattr(values, "unmasked", values)), float)
    floats[np.broadcast_to(getattr(values, "mask", False), floats.shape)] = np.nan
    return floats
