"""What the search asks of any kind of noise, and the canvas that it describes to the core."""

from typing import Protocol

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine.core import Canvas, Scene
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.data.tiles import Region
from saf_photutils.filters.bank import FilterBank
from saf_photutils.filters.kernels import Kernel


class Noise(Protocol):
    """The background of one patch."""

    #: The patch as the core sees it, with its gaps and variances.
    canvas: Canvas
    #: Whether the background would stay as it is, if no more sources were found.
    is_settled: bool

    def update(self) -> bool:
        """Follow the residual, of which sources have been taken. Return whether much changed."""

    def measure(self, scene: Scene) -> None:
        """Give a scene the noise levels of its filtered maps, which are up to date."""

    def confusion(self, positions: Array) -> Array:
        """Return, as (position, scale), how far sources too faint to be found raise the noise."""

    def cell_sums(self) -> list[tuple[Array, Array]]:
        """Return, for each swept scale, the core's first cell of the mesh and the cells' sums."""

    def variance(self) -> Array | None:
        """Return each pixel's variance over the spectrum's and 0 in gaps, unless that is 1."""

    def significance(self, kernel: Kernel, ratio: Array, level: Array, region: Region) -> Array:
        """Return a region's filtered values over their noise as Gaussian significances."""


def in_core_axes(planes: Array, ndim: int) -> Array:
    """Return a view with three spatial axes, as the core takes it."""
    return planes.reshape(*planes.shape[:-ndim], *[1] * (3 - ndim), *planes.shape[-ndim:])


def core_bounds(region: Region) -> list[list[int]]:
    """Return a region's first and past-the-last index along the core's three axes."""
    unused = 3 - len(region)
    return [[0] * unused + [s.start for s in region], [1] * unused + [s.stop for s in region]]


def bare_canvas(residual: Array, patch: Patch, bank: FilterBank) -> Canvas:
    """Return a canvas on an array of a patch's shape, with no gaps and no variances."""
    rounding = np.eye(3)
    rounding[-patch.ndim :, -patch.ndim :] = bank.rounding
    trusted, inside = core_bounds(patch.trusted), core_bounds(patch.inside)
    return Canvas(in_core_axes(residual, patch.ndim), patch.ndim, trusted, inside, rounding)
