"""The interface common to Gaussian and Poisson noise, and helpers that build a `Canvas`.

A `Canvas` is the compiled core's view of a tile: its residual, masks and variances, always with
three spatial axes. A `Scene` holds the sources on a canvas and its filtered maps.
"""

from typing import Protocol

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine.core import Canvas, Scene
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.data.tiles import Region
from saf_photutils.filters.bank import FilterBank
from saf_photutils.filters.kernels import Kernel


class Noise(Protocol):
    """The model of one patch's background and noise."""

    #: The patch's residual, masks and variances, as the compiled core reads them.
    canvas: Canvas
    #: Whether the background has converged for the sources found so far.
    is_settled: bool

    def update(self) -> bool:
        """Update the background from the current residual. Return whether to filter it again."""

    def measure(self, scene: Scene) -> None:
        """Measure and set the noise levels of a scene's filtered maps, which must be up to date."""

    def confusion(self, positions: Array) -> Array:
        """Return the (position, scale) factors by which undetected sources raise the noise."""

    def cell_sums(self) -> list[tuple[Array, Array]]:
        """Return the tile's contribution to the whole image's noise mesh, for each filtered scale.

        Each item holds the index of the tile's first cell in that mesh, and the cells'
        `clipped_sums`, which are 0 outside the tile's core.
        """

    def variance(self) -> Array | None:
        """Return each pixel's variance relative to the spectrum's, with 0 in gaps.

        `None` means that it is 1 wherever there is data.
        """

    def significance(self, kernel: Kernel, ratio: Array, level: Array, region: Region) -> Array:
        """Return the Gaussian-equivalent significance of a filtered map in ``region``.

        ``ratio`` is the map divided by its noise, and ``level`` is that noise over
        ``kernel.noise``.
        """


def in_core_axes(planes: Array, ndim: int) -> Array:
    """Return a view padded to the three spatial axes that the compiled core expects."""
    return planes.reshape(*planes.shape[:-ndim], *[1] * (3 - ndim), *planes.shape[-ndim:])


def core_bounds(region: Region) -> list[list[int]]:
    """Return a region's start and stop indices along the compiled core's three axes."""
    unused = 3 - len(region)
    return [[0] * unused + [s.start for s in region], [1] * unused + [s.stop for s in region]]


def bare_canvas(residual: Array, patch: Patch, bank: FilterBank) -> Canvas:
    """Return a canvas on an array of a patch's shape, with no gaps and no variances."""
    rounding = np.eye(3)
    rounding[-patch.ndim :, -patch.ndim :] = bank.rounding
    trusted, inside = core_bounds(patch.trusted), core_bounds(patch.inside)
    return Canvas(in_core_axes(residual, patch.ndim), patch.ndim, trusted, inside, rounding)
