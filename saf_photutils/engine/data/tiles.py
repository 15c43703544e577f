"""Divide an image into tiles. The grid depends only on the image's shape and the kernels.

A tile's *window* is the box of pixels that is read. It consists of the *core*, whose sources the
tile reports, and a surrounding *halo*, which overlaps other cores and holds the neighbours.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import fft

from saf_photutils._arrays import Array

# The shape of a tile's core, by dimension. Smaller tiles spend their time on halos and in
# Python; larger ones take more memory for each thread.
CORE_SHAPE = {1: (2**20,), 2: (1024, 1024), 3: (96, 128, 128)}

# A core is at least this many halos wide, so that wide kernels do not multiply the work.
CORE_IN_HALOS = 3

# To save memory, a core shrinks by at most this factor. More spends the time on halos.
GREATEST_SHRINKAGE = 2.0

Region = tuple[slice, ...]


@dataclass(frozen=True)
class Tile:
    """A core, which owns the sources in it, and the window that is filtered to find them.

    The window, of ``shape`` pixels from ``start``, may pass the image's edges.
    """

    core: Region
    start: tuple[int, ...]
    shape: tuple[int, ...]
    image_shape: tuple[int, ...]
    #: The index of the tile's zone. Each zone of a wide image has a separate `Plan`.
    zone: int = 0

    @property
    def region(self) -> Region:
        """The part of the image that lies in the window."""
        return tuple(
            slice(max(start, 0), min(start + n, size))
            for start, n, size in zip(self.start, self.shape, self.image_shape, strict=True)
        )

    def local(self, region: Region) -> Region:
        """Return a region of the image in the window's own coordinates."""
        return shifted(region, self.start)

    def holds(self, positions: Array, slack: float = 0.0) -> Array:
        """Return which positions in the image are in the core, or within ``slack`` of it."""
        lower, upper = bounds(self.core)
        inside = (positions >= lower - 0.5 - slack) & (positions < upper - 0.5 + slack)
        return np.asarray(inside.all(axis=1))

    def edge_distances(self, positions: Array) -> Array:
        """Return each position's distance from the centres of the image's outermost pixels."""
        room = np.minimum(positions, np.subtract(self.image_shape, 1) - positions)
        return np.asarray(room.min(axis=1))

    def borders(self, positions: Array) -> Array:
        """Return which fits ended at the image's edge, -0.5, and so may truly lie beyond it."""
        return self.edge_distances(positions) <= -1 / 3


def shifted(region: Region, origin: tuple[int, ...]) -> Region:
    """Return a region in coordinates that count from ``origin``."""
    return tuple(slice(s.start - at, s.stop - at) for s, at in zip(region, origin, strict=True))


def bounds(region: Region) -> tuple[Array, Array]:
    """Return a region's first index and the one past its last, along each axis."""
    return np.array([s.start for s in region]), np.array([s.stop for s in region])


def tile_grid(
    shape: tuple[int, ...],
    margin: int,
    halo: int,
    side: int | None = None,
    load: float = 1.0,
    region: Region | None = None,
) -> list[Tile]:
    """Return tiles of one shape, in C order, whose cores cover the image or a ``region`` of it.

    A window reaches ``halo`` pixels past its core, but only ``margin`` past the image. Cores are
    about ``side`` pixels wide if that is given. Otherwise they are about `CORE_SHAPE`, and the
    first axis shrinks with ``load``, the memory needed per pixel relative to a plain one-band
    search.
    """
    first, *others = CORE_SHAPE[len(shape)]
    usual = (round(first / min(load, GREATEST_SHRINKAGE)), *others)
    sides = [side or max(length, CORE_IN_HALOS * halo) for length in usual]
    spans = region or [slice(0, size) for size in shape]
    axes = [_divide(*along, margin, halo) for along in zip(shape, spans, sides, strict=True)]
    return [
        Tile(*(tuple(part[i] for part in parts) for i in range(3)), shape)  # type: ignore[arg-type, call-arg]
        for parts in product(*axes)
    ]


def _divide(
    size: int, span: slice, side: int, margin: int, halo: int
) -> list[tuple[slice, int, int]]:
    """Return the core, the window's start and its length for each tile along one axis."""
    width = span.stop - span.start
    count = max(1, math.ceil(width / side - 0.15))
    # The length must suit the FFT, since gaps are filled by transforms of the whole window.
    spare = (2 * margin, margin + halo, 2 * halo)[min(count, 3) - 1 if width == size else 2]
    length = fft.next_fast_len(min(size + 2 * margin, math.ceil(width / count) + spare), real=True)
    # A region that lies well inside the image needs nothing from beyond it.
    lowest = 0 if span.start >= margin else -margin
    highest = size if size - span.stop >= margin else size + margin
    if width < size:
        length = min(length, highest - lowest)
    parts = []
    for i in range(count):
        core = slice(span.start + i * width // count, span.start + (i + 1) * width // count)
        start = core.start - (length - (core.stop - core.start)) // 2
        parts.append((core, max(lowest, min(start, highest - length)), length))
    return parts
