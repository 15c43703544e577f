"""Measure a map's local noise on a coarse grid, the *mesh*, of square *cells*.

A *level* is the map's standard deviation over the expected one. Levels are smoothed from coarse to
fine, and finer detail is kept only as far as it is significant.
"""

import math
from functools import cache
from itertools import product

import numpy as np

from saf_photutils._arrays import Array, sampled_median
from saf_photutils.engine.core.meshes import Mesh, block_sums, smoothed

# Levels are averaged over a triangle of half-width 3, in bins of this many cells, from coarse to
# fine and by dimension.
_BINS = {1: (166, 33, 7, 2, 1), 2: (16, 5, 2, 1), 3: (4, 2, 1)}

# Finer detail enters where its variance exceeds chance by this factor. Lower roughens the noise of
# stationary maps, which costs depth; higher misses real changes.
_EVIDENCE = 3.0

# In an average over several cells, each is clipped at this multiple of the level, or one
# bright source's sidelobes would raise the noise far around it.
LEAP = 3.0

# Samples are clipped at this many σ, so that undetected sources count for little. The mean of |x|
# for a unit Gaussian is then the second value.
_CLIP = (2.0, 0.7809)


def uniform_mesh(value: float, ndim: int) -> Mesh:
    """Return a mesh that has one value everywhere."""
    return Mesh(np.full([1] * ndim, value), np.zeros(ndim), 1)


def interpolated(image: Array, positions: Array) -> Array:
    """Return an image's values at positions between its pixels."""
    return Mesh(image, np.zeros(image.ndim), 1).at(positions)


def without_peaks(mesh: Mesh, radius: float, leap: float) -> Mesh:
    """Return levels that are at most ``leap`` times the highest ``radius`` away along an axis."""
    values, step = mesh.values, max(round(radius / mesh.side), 1)
    if values.max() <= leap * values.min():
        return mesh
    around = np.zeros_like(values)
    for axis, shift in product(range(values.ndim), (-step, step)):
        indices = np.arange(values.shape[axis]) + shift
        np.maximum(around, values.take(indices, axis, mode="clip"), out=around)
    return mesh.holding(np.minimum(values, leap * around))


def robustly_smoothed(values: Array, lags: tuple[int, ...]) -> Array:
    """Return 3ⁿ means, after medians of three values that are each of ``lags`` apart, in place."""
    for lag, axis in product(lags, range(values.ndim)):
        moved = values.swapaxes(0, axis)
        before, after = moved[: -2 * lag], moved[2 * lag :]
        inner = moved[lag:-lag]
        np.minimum(
            np.maximum(inner, np.minimum(before, after)), np.maximum(before, after), out=inner
        )
    return smoothed(values, [1 / 3] * 3, values.ndim, repeats_edges=True)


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

    def sums(limits: Array) -> Array:
        return block_sums(samples.values, count, ndim, first.tolist(), limits)

    if former is None:
        # A median over a few cells keeps out the sources that are not yet subtracted.
        totals, counts = sums(np.full(shape, np.inf, np.float32))
        means = totals / np.maximum(counts, 1)
        means[counts == 0] = _typical(means, counts)
        limits = robustly_smoothed(means, (1, 2)) / _CLIP[1]
    else:
        limits = former.values
    totals, counts = sums(_CLIP[0] * limits)
    if len(absorbed):
        cells = np.rint((absorbed - origin) / side).astype(int).clip(0, shape - 1)
        n_fits = np.bincount(np.ravel_multi_index(cells.T, shape), minlength=totals.size)
        lost = smoothed(n_fits.reshape(shape), [1 / 3] * 3, ndim, repeats_edges=True)
        counts *= np.maximum(1 - 0.35 * (1 + ndim) * redundancy / count**ndim * lost, 0.5)
    levels = totals / (_CLIP[1] * np.maximum(counts, 1e-3))
    # The smoothing starts from the expected level, unless that is far off.
    typical = math.log(max(_typical(levels, counts), 1e-3))
    smooth = np.full_like(levels, math.exp(math.copysign(max(abs(typical) - 0.3, 0), typical)))
    # ln(rms) of n samples has the variance 1 / 2n, and the mean of |x| 80% of its efficiency.
    weights = counts * (2 * 0.8 / redundancy)
    for size in _BINS[ndim]:
        _add_detail(smooth, levels, weights, size, LEAP if size > _BINS[ndim][-2] else np.inf)
    return Mesh(smooth, origin, side)


def _typical(values: Array, counts: Array) -> float:
    """Return the median over the cells that have samples, or 1 if none has."""
    return sampled_median(values[counts > 0]) if counts.any() else 1.0


def gaussian_taps(sigma: float, reach: float) -> Array:
    """Return the weights of a Gaussian that is cut at ``reach`` σ, which sum to 1."""
    radius = round(reach * sigma)
    taps = np.exp(-np.square(np.arange(-radius, radius + 1) / sigma) / 2)
    return np.asarray(taps / taps.sum())


@cache
def _triangle(width: int) -> Array:
    return np.asarray((width - np.abs(np.arange(1 - width, width))) / width**2, np.float32)


def _add_detail(estimate: Array, levels: Array, weights: Array, size: int, leap: float) -> None:
    """Multiply ``estimate`` by the significant structure of ``levels`` in bins of ``size`` cells.

    The detail is ln of the smoothed mean of levels / estimate, each clipped at ``leap``, with the
    inverse variances ``weights``. It is shrunk by the Wiener factor signal / (signal + noise). The
    signal's variance comes from the excess of the detail's local mean χ² over `_EVIDENCE`.
    """
    ndim, sums = levels.ndim, np.array([np.minimum(levels / estimate, leap) * weights, weights])
    totals, precision = smoothed(
        block_sums(sums, size, ndim) if size > 1 else sums, _triangle(3), ndim
    )
    # A weak prior keeps the detail at 0 where there are no samples.
    precision += 1e-3
    detail = np.log(np.maximum((totals + 1e-3) / precision, 1e-3))
    precision *= math.prod(min(1.5 * 3, n / size) for n in levels.shape)
    scores = np.square(detail) * precision
    # A negative detail also needs evidence from the negative details alone. Otherwise a noisy
    # spot would vouch for nearby cells that are quiet by chance.
    is_dip = detail < 0
    terms = np.array([scores - _EVIDENCE, scores * is_dip - _EVIDENCE, precision])
    excess, of_dips, support = smoothed(terms, _triangle(6 + (size == 1)), ndim)
    signal = np.maximum(excess + is_dip * (of_dips - excess), 0) * precision
    if signal.any():
        factors = np.exp(detail * signal / (signal + support))
        if size > 1:
            bins = Mesh(factors, [(size - 1) / 2] * ndim, size)
            factors = bins.on_grid([np.arange(n) for n in levels.shape])
        estimate *= factors
