"""The significance levels and the robust statistics that every kind of defect shares."""

import math

import numpy as np

from saf_photutils._arrays import Array, lattice, nan_median, scatter
from saf_photutils.engine.core.scans import strongest_runs
from saf_photutils.engine.data.patch import Patch

# A defect needs this S/N, which noise reaches once in 10⁹ trials. Lower lists noise as artifacts;
# higher leaves defects that give false sources.
DETECTION_SNR = 6.0

# The S/N for a further test of a defect that is already detected, and the level at which outliers
# are clipped. Lower takes noise for a part of the defect; higher leaves its fringe.
CONFIRMATION_SNR = 3.0

# The fractional error of a model of bright light, such as a star or a trail. Lower takes the
# model's errors for defects or sources; higher misses those that lie on the light.
MODEL_ERROR = 0.025

# A search ends when this many candidates in a row have failed. Fewer miss a defect among the chance
# alignments of a crowd; more cost time there.
MAX_FAILURES = 4

# The most candidates of one kind that are examined one by one. Fewer miss bad columns; more only
# cost time, since so many are a pattern that the noise spectrum describes.
MAX_CANDIDATES = 64

# The most times that a cosmic ray grows by its neighbours, or a track to thrice its length. Fewer
# leave the ends of either; more are spent on those that never settle.
MAX_ITERATIONS = 8

# About this many values are sampled for a statistic of a whole tile. Fewer make it depend on which
# are sampled; more only cost time.
N_SAMPLES = 10_000


def sampled(values: Array) -> Array:
    """Return about `N_SAMPLES` finite values from all over an image, and from all its columns."""
    step = values.size // N_SAMPLES + 1
    while math.gcd(step, values.size) > 1:
        step += 1
    sample = values.ravel("K")[::step]
    return np.asarray(sample[np.isfinite(sample)])


def standardized(values: Array, least_scatter: float) -> Array:
    """Subtract the median from an image and divide it by its scatter, in place. NaN becomes 0."""
    sample = sampled(values)
    if sample.size:
        values -= nan_median(sample)
        values /= max(scatter(sample), least_scatter)
    values[np.isnan(values)] = 0
    return values


def robust_mean(values: Array, noise: float) -> tuple[Array, Array]:
    """Return the clipped mean along the last axis and its standard error, ignoring NaN.

    Unlike a median, it is not confined to whole numbers if the values are. ``noise`` is a lower
    bound on their standard deviation.
    """
    centre = nan_median(values)
    deviations = values - centre[..., np.newaxis]
    sigma = np.fmax(nan_median(np.abs(deviations)) / 0.6745, noise)
    is_kept = np.abs(deviations) < CONFIRMATION_SNR * sigma[..., np.newaxis]
    count = np.maximum(np.count_nonzero(is_kept, axis=-1), 1)
    return centre + np.where(is_kept, deviations, 0).sum(axis=-1) / count, sigma / np.sqrt(count)


def strongest_run(scores: Array) -> slice:
    """Return the run of consecutive ``scores`` with the greatest sum, in which NaN counts as 0."""
    runs = strongest_runs(np.nan_to_num(scores).astype(np.float32)[:, np.newaxis], np.zeros(1), 0)
    return slice(int(runs[0, 2]), int(runs[0, 3]) + 1) if len(runs) else slice(0, 0)


def values_at(image: Array, pixels: Array) -> Array:
    """Return an image's values at integer ``pixels`` of shape (..., axis), and NaN beyond it."""
    flat, is_inside = np.zeros(pixels.shape[:-1], np.intp), np.ones(pixels.shape[:-1], bool)
    for axis, size in enumerate(image.shape):
        index = pixels[..., axis]
        flat, is_inside = flat * size + index, is_inside & (index >= 0) & (index < size)
    return np.where(is_inside, image.take(flat, mode="clip"), np.nan)


def pixels_of(mask: Array) -> Array:
    """Return the (pixel, axis) indices of a sparse mask, faster than `numpy.argwhere`."""
    return np.stack(np.unravel_index(np.flatnonzero(mask), mask.shape), axis=1)


def with_neighbours(pixels: Array, shape: tuple[int, ...]) -> Array:
    """Return the distinct pixels that are among ``pixels``, or share a side or corner with one."""
    around = pixels[:, np.newaxis] + lattice((-1, 0, 1), len(shape))
    flat = np.ravel_multi_index(tuple(np.moveaxis(around, -1, 0)), shape, mode="clip")
    return np.stack(np.unravel_index(np.unique(flat), shape), axis=1)


def axis_steps(ndim: int) -> Array:
    """Return the offsets to the pixels that share a side with one, in opposite pairs."""
    return np.kron(np.eye(ndim, dtype=np.intp), [[-1], [1]])


def patch_noise(patch: Patch, band: int) -> float:
    """Return the typical standard deviation of a band's pixels, in the engine's units."""
    return float(patch.calibration.noise[band] / patch.calibration.units[band])
