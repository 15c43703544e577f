"""The data and the S/N, binned tile by tile to the size of a panel."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine import Frame, MapTask, Tile, map_tile, read_pixels, shifted, tiles_for
from saf_photutils.plotting.subject import Subject

# The maximum number of bins along an axis, by ndim. More than a panel can resolve only cost memory.
MOST_BINS = {1: 8192, 2: 1200, 3: 1200}

# Roughly the maximum number of pixels in the S/N histogram. Fewer leave its tails noisy; more cost
# memory.
MOST_SAMPLES = 2_000_000


@dataclass(frozen=True)
class Preview:
    """The first band and the S/N map in bins of ``steps`` pixels, and a regular sample of the S/N.

    A bin holds the mean of the data and the extreme of the S/N, so that binning hides no source. A
    cube is collapsed along its first axis, and its bins hold the extreme of the data too.
    """

    data: Array
    snr: Array
    samples: Array
    steps: tuple[int, ...]


def make_preview(subject: Subject) -> Preview:
    """Return the preview of a search, without ever holding a whole map."""
    task, shape = subject.task, subject.frame.shape
    ndim = len(shape)
    steps = (math.ceil(max(shape[-2:]) / MOST_BINS[ndim]),) * min(ndim, 2)
    steps = shape[:-2] + steps
    stride = math.ceil(math.prod(shape) / MOST_SAMPLES)
    tiles = tiles_for(task.plan, shape)
    parts = subject.scheduler.map(_bin_tile, tiles, subject.frame, (task, steps, stride), "Drawing")
    bins = [math.ceil(size / step) for size, step in zip(shape, steps, strict=True)]
    sums, peaks = np.zeros((2, *bins)), np.full((4, *bins), np.nan)
    for tile, (own_sums, own_peaks, _) in zip(tiles, parts, strict=True):
        first = [side.start // step for side, step in zip(tile.core, steps, strict=True)]
        at = (slice(None), *map(slice, first, np.add(first, own_sums.shape[1:])))
        sums[at] += own_sums
        peaks[at] = np.fmax(peaks[at], own_peaks)
    data = np.divide(sums[0], sums[1], out=np.full(bins, np.nan), where=sums[1] > 0)
    snr = _extreme(peaks[2], -peaks[3], 0, task.plan.signs)
    if ndim == 3:
        data, snr = _extreme(peaks[0], -peaks[1], data, task.plan.signs)[0], snr[0]
    return Preview(data, snr, np.concatenate([part[2] for part in parts]), steps)


def _extreme(highest: Array, lowest: Array, centre: Array | float, signs: tuple[int, ...]) -> Array:
    if len(signs) == 1:
        return highest if signs[0] > 0 else lowest
    return np.where(highest - centre >= centre - lowest, highest, lowest)


def _bin_tile(
    tile: Tile, frame: Frame, shared: tuple[MapTask, tuple[int, ...], int]
) -> tuple[Array, Array, Array]:
    """Return each bin's sum and count, the extremes of data and S/N, and samples of the S/N."""
    task, steps, stride = shared
    snr = map_tile(tile, frame, task)
    pixels = read_pixels(frame.bands[0], masks_constants=task.plan.calibration.masks_constants)
    core = shifted(tile.core, tuple(side.start for side in tile.region))
    data = pixels.raw[core].astype(float)
    if pixels.missing is not None:
        data[pixels.missing[core]] = np.nan
    sums, peaks = (
        np.array([np.nan_to_num(data), ~np.isnan(data)]),
        np.array([data, -data, snr, -snr]),
    )
    for axis, (side, step) in enumerate(zip(tile.core, steps, strict=True), 1):
        starts = np.arange(-(side.start % step), side.stop - side.start, step).clip(0)
        sums, peaks = np.add.reduceat(sums, starts, axis), np.fmax.reduceat(peaks, starts, axis)
    samples = snr.ravel()[::stride]
    return sums, peaks, samples[np.isfinite(samples)]
