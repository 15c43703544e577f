"""Measure a map's local noise on a coarse grid, the *mesh*, of square *cells*.

A *level* is the map's standard deviation over the expected one. Levels are smoothed from coarse to
fine, and finer detail is kept only as far as it is significant.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage

from saf_photutils._arrays import Array, padded_axes
from saf_photutils.engine.core.meshes import clipped_sums, interpolate, resample, shrunk_levels

# The widths in cells over which levels are averaged, from coarse to fine, by dimension.
_WIDTHS = {1: (500, 100, 20, 6, 3), 2: (50, 16, 6, 3), 3: (12, 6, 3, 2)}

# Finer detail enters where its variance exceeds chance by this factor. Lower roughens the noise of
# stationary maps, which costs depth; higher misses real changes.
_EVIDENCE = 3.0

# In an average over several cells, each is clipped at this multiple of the level, or one
# bright source's sidelobes would raise the noise far around it.
LEAP = 3.0

# Samples are clipped at this many σ, so that undetected sources count for little. The mean of |x|
# for a unit Gaussian is then the second value.
_CLIP = (2.0, 0.7809)


@dataclass(frozen=True)
class Mesh:
    """Values on a lattice of points ``side`` pixels apart, of which the first is at ``origin``."""

    values: Array
    origin: Array
    side: int

    def __post_init__(self) -> None:
        vars(self).update(
            values=np.ascontiguousarray(self.values, np.float32),
            origin=np.array(self.origin, float),
        )

    def at(self, positions: Array) -> Array:
        """Return the value at positions, by linear interpolation."""
        return interpolate(self.values, self.origin, self.side, np.asarray(positions, float))

    def on_grid(self, axes: list[Array]) -> Array:
        """Return the interpolated values on the grid whose coordinates are ``axes``."""
        values = self.values
        # The last axis is the slowest to interpolate, and comes first, while the mesh is small.
        for axis in reversed(range(len(axes))):
            before, after = values.shape[:axis], values.shape[axis + 1 :]
            indices = (axes[axis] - self.origin[axis]) / self.side
            values = resample(values.reshape(math.prod(before), -1, math.prod(after)), indices)
            values = values.reshape(*before, len(indices), *after)
        return values

    @property
    def axes(self) -> list[Array]:
        """The points' coordinates along each axis."""
        pairs = zip(self.origin, self.values.shape, strict=True)
        return [first + self.side * np.arange(count) for first, count in pairs]


def uniform_mesh(value: float, ndim: int) -> Mesh:
    """Return a mesh that has one value everywhere."""
    return Mesh(np.full([1] * ndim, value), np.zeros(ndim), 1)


def interpolated(image: Array, positions: Array) -> Array:
    """Return an image's values at positions between its pixels."""
    return Mesh(image, np.zeros(image.ndim), 1).at(positions)


def without_peaks(mesh: Mesh, radius: float, leap: float) -> Mesh:
    """Return levels that are at most ``leap`` times the highest ``radius`` away along an axis."""
    values, step = mesh.values, max(round(radius / mesh.side), 1)
    around = [
        values.take(np.arange(size) + shift, axis, mode="clip")
        for axis, size in enumerate(values.shape)
        for shift in (-step, step)
    ]
    return Mesh(np.minimum(values, leap * np.max(around, axis=0)), mesh.origin, mesh.side)


def block_sums(planes: Array, side: int, ndim: int) -> Array:
    """Return the sums over blocks of ``side`` pixels along the last ``ndim`` axes."""
    for axis in range(planes.ndim - ndim, planes.ndim):
        moved = np.moveaxis(planes, axis, 0)
        sums = moved[::side].astype(np.result_type(planes, np.float32), order="K")
        for offset in range(1, min(side, len(moved))):
            sums[: len(moved[offset::side])] += moved[offset::side]
        planes = np.moveaxis(sums, 0, axis)
    return planes


def robustly_smoothed(values: Array, lags: tuple[int, ...]) -> Array:
    """Return 3ⁿ means, after medians of three values that are each of ``lags`` apart, in place."""
    for lag, axis in product(lags, range(values.ndim)):
        moved = np.moveaxis(values, axis, 0)
        before, after = moved[: -2 * lag], moved[2 * lag :]
        inner = moved[lag:-lag]
        np.clip(inner, np.minimum(before, after), np.maximum(before, after), out=inner)
    return np.asarray(ndimage.uniform_filter(values, 3))


def measure_levels(
    samples: Mesh, start: Array, count: int, redundancy: float, absorbed: Array, former: Mesh | None
) -> Mesh:
    """Return the local standard deviation of ``samples``, which are NaN where unusable.

    Cells hold ``count`` samples along each axis, and are fixed on the image, in which the samples'
    coordinates begin at ``start``. ``redundancy`` samples count as one independent one. A fit at
    each of the positions ``absorbed`` has taken some of the noise with it.
    """
    ndim, side = samples.values.ndim, count * samples.side
    first = ((samples.origin + start) // samples.side).astype(int) % count
    origin = samples.origin + samples.side * ((count - 1) / 2 - first)
    shape = (np.add(samples.values.shape, first) - 1) // count + 1
    values = padded_axes(np.ascontiguousarray(samples.values, np.float32), ndim)

    def sums(limits: Array) -> Array:
        found = clipped_sums(
            values, padded_axes(limits, ndim), (0,) * (3 - ndim) + (*first,), count
        )
        return found.reshape(2, *shape)

    if former is None:
        # A median over a few cells keeps out the sources that are not yet subtracted.
        totals, counts = sums(np.full(shape, np.inf))
        means = totals / np.maximum(counts, 1)
        means[counts == 0] = np.median(means[counts > 0]) if counts.any() else 1
        limits = robustly_smoothed(means, (1, 2)) / _CLIP[1]
    else:
        limits = former.values.astype(float)
    totals, counts = sums(_CLIP[0] * limits)
    cells = np.rint((absorbed - origin) / side).astype(int).clip(0, shape - 1)
    n_fits = np.bincount(np.ravel_multi_index(cells.T, shape), minlength=totals.size).reshape(shape)
    if len(cells):
        lost = 0.35 * (1 + ndim) * redundancy * ndimage.uniform_filter(n_fits.astype(float), 3)
        counts = counts * np.maximum(1 - lost / count**ndim, 0.5)
    levels = totals / (_CLIP[1] * np.maximum(counts, 1e-3))
    # The mean of |x| has 80% of the efficiency of the rms.
    independent = padded_axes(0.8 * counts / redundancy, ndim)
    typical = math.log(max(np.median(levels[counts > 0]), 1e-3)) if counts.any() else 0.0
    # The smoothing starts from the expected level, unless that is far off.
    first = math.exp(math.copysign(max(abs(typical) - 0.3, 0), typical))
    smooth = shrunk_levels(
        padded_axes(levels, ndim), independent, first, _WIDTHS[ndim], LEAP, _EVIDENCE
    )
    return Mesh(smooth.reshape(shape), origin, side)
