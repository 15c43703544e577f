"""Estimate the noise of a filtered map on a coarse grid, the *mesh*, of square *cells*.

A *level* is the map's standard deviation over that which the power spectrum predicts. Levels are
smoothed from coarse to fine, and finer detail is kept only as far as it is significant.
``redundancy`` is the number of samples per independent sample.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from saf_photutils._arrays import Array
from saf_photutils.engine import tuning
from saf_photutils.engine.core import shrunk_levels
from saf_photutils.filters.bank import FilterBank

# The samples along a cell's side, by dimension: 64 in all, which gives the noise to 9%.
CELL_SAMPLES = {1: 64, 2: 8, 3: 4}

# Samples are clipped at this many σ, so that undetected sources count for little. The clipping
# leaves this fraction of a Gaussian's variance.
CLIP, _CLIPPED_VARIANCE = 2.0, 0.9205

# The median of |x| for a unit Gaussian, and its statistical efficiency as an estimator of σ.
_MEDIAN, _MEDIAN_EFFICIENCY = 0.6745, 0.37

# A cell with fewer samples than this is ignored.
_LEAST_SAMPLES = 4


@dataclass(frozen=True)
class Mesh:
    """Noise levels on cells of ``side`` pixels, the first of which is centred at ``origin``."""

    levels: Array
    origin: Array
    side: int

    def at(self, positions: Array) -> Array:
        """Return the level at positions, interpolated between the cells."""
        index = ((positions - self.origin) / self.side).T
        return np.asarray(ndimage.map_coordinates(self.levels, index, order=1, mode="nearest"))

    def on_grid(self, axes: list[Array]) -> Array:
        """Return the interpolated levels on the grid whose coordinates are ``axes``."""
        levels = self.levels
        for axis, coordinates in enumerate(axes):
            last = levels.shape[axis] - 1
            index = np.clip((coordinates - self.origin[axis]) / self.side, 0, last)
            below = index.astype(int)
            share = np.expand_dims(index - below, tuple(range(1, levels.ndim - axis)))
            lower, upper = levels.take(below, axis), levels.take(np.minimum(below + 1, last), axis)
            levels = lower + share * (upper - lower)
        return levels


@dataclass(frozen=True)
class MeshBetween:
    """The geometric interpolation of two meshes: first^(1 - share) · second^share."""

    first: Mesh
    second: Mesh
    share: float

    def at(self, positions: Array) -> Array:
        """Return the level at positions."""
        return self._mixed(lambda mesh: mesh.at(positions))

    def on_grid(self, axes: list[Array]) -> Array:
        """Return the interpolated levels on the grid whose coordinates are ``axes``."""
        return self._mixed(lambda mesh: mesh.on_grid(axes))

    @property
    def typical(self) -> float:
        """The median level."""
        return float(self._mixed(lambda mesh: np.median(mesh.levels)))

    def _mixed(self, read: Callable[[Mesh], Any]) -> Array:
        first = read(self.first)
        return np.asarray(
            first * (read(self.second) / first) ** self.share if self.share else first
        )


def at_every_scale(bank: FilterBank, swept: list[Mesh]) -> list[MeshBetween]:
    """Return a mesh for each searched scale, interpolated from those of the filtered scales."""
    meshes = dict(zip(bank.swept, swept, strict=True))
    places = map(bank.between_swept, range(len(bank.scales)))
    return [MeshBetween(meshes[lower], meshes[upper], share) for lower, upper, share in places]


def without_confusion(levels: Array, covered: Array) -> Array:
    """Return the levels without the confusion noise of undetected sources.

    ``covered`` is each cell's number of detected sources per pixel, times the filter's confusion
    area. For counts N(>S) ∝ S^-α and a detection limit S in σ, confusion makes up a fraction
    covered·S²·α / (2 - α) of the variance. No level is lowered below 1.
    """
    slope, (least, most) = tuning.COUNTS_SLOPE, tuning.CONFUSION_RANGE
    covered = np.abs(ndimage.uniform_filter(covered, 3, mode="nearest"))
    share = covered * tuning.MODELLED_SNR**2 * slope / (2 - slope)
    share = np.clip((share - least) / (1 - least), 0, most)
    return np.asarray(np.maximum(levels * np.sqrt(1 - share), np.minimum(levels, 1)))


def robust_levels(cells: Array, redundancy: float, ndim: int) -> Array:
    """Return a tile's levels, from ``cells``: each cell's median of |x| and number of samples.

    The smoothing starts from a level of 1, and not from the tile's mean, so that no level depends
    on the far side of the tile.
    """
    medians, counts = cells
    independent = counts * (counts >= _LEAST_SAMPLES) * _MEDIAN_EFFICIENCY / max(1, redundancy / 2)
    widths = tuning.MESH_WIDTHS[ndim]
    leaps = [np.inf, *_leaps(widths)]
    return shrunk_levels(
        medians / _MEDIAN, independent, 0.0, (widths[0], *widths), leaps, tuning.MESH_EVIDENCE
    )


def clipped_sums(samples: Array, counts: Array, levels: Array) -> Array:
    """Return each cell's Σ min(|x|, CLIP · level)² and number of samples, stacked.

    ``samples`` holds |x|, of shape (..., sample), with infinity for the unused ones.
    """
    limits = (CLIP * levels).astype(np.float32)
    clipped = np.minimum(samples, limits[..., np.newaxis])
    squares = (
        np.einsum("...i,...i->...", clipped, clipped) - (samples.shape[-1] - counts) * limits**2
    )
    return np.array([np.maximum(squares, 0), counts], np.float32)


def precise_levels(cells: Array, redundancy: float, ndim: int) -> Array:
    """Return a whole image's levels, from each cell's clipped sum of squares and its count."""
    squares, counts = cells
    independent = counts * (counts >= _LEAST_SAMPLES) / redundancy
    levels = np.sqrt(squares / (_CLIPPED_VARIANCE * np.maximum(counts, 1)))
    if not independent.any():
        return np.ones(levels.shape)
    weights = 2 * independent[independent > 0]
    logs = np.log(np.maximum(levels[independent > 0], 1e-3)) + 1 / np.maximum(weights, 4)
    middle, leap, total = np.median(logs), tuning.MESH_LEAP, weights.sum()
    mean = np.sum(weights * np.clip(logs, middle - leap, middle + leap)) / total
    signal = max(mean**2 - tuning.MESH_EVIDENCE / total, 0)
    start = mean * signal / (signal + 1 / total)
    widths = [width for width in tuning.MESH_WIDTHS[ndim] if width < max(levels.shape)]
    if not widths:
        return np.full(levels.shape, np.exp(start))
    return shrunk_levels(levels, independent, start, widths, _leaps(widths), tuning.MESH_EVIDENCE)


def _leaps(widths: Sequence[int]) -> list[float]:
    """Return, for each smoothing width, the limit on one cell's deviation in ln(level)."""
    return [tuning.MESH_LEAP if width > 1 else np.inf for width in widths]
