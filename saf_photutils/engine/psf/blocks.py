"""Blocks from all over an image, in which to look for stars."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from saf_photutils._arrays import Array, nan_median
from saf_photutils.engine.data.calibration import Calibration, calibrate, useless_pixels
from saf_photutils.engine.data.frame import Frame
from saf_photutils.engine.data.pixels import read_pixels
from saf_photutils.engine.data.schedule import Scheduler
from saf_photutils.engine.data.tiles import Tile
from saf_photutils.engine.defects.mosaic import remove_mosaic


@dataclass(frozen=True)
class Blocks:
    """(block, y, x) values in units of the noise, or in counts, with NaN in their gaps."""

    values: Array
    #: The (y, x) index in the image of each block's first pixel.
    starts: Array
    is_counts: bool


def read_blocks(
    frame: Frame, scheduler: Scheduler, n_pixels: int, *, is_counts: bool
) -> Iterator[Blocks]:
    """Yield one band in batches of at most ``n_pixels``, each spread over the whole image.

    An image that fits in one batch is one block, so that no grid makes its PSF depend on a trim.
    """
    calibration = None
    for batch in _batches(frame.shape, n_pixels):
        cuts = scheduler.map(_if_usable, batch, frame, None)
        starts = [tile.start for tile, cut in zip(batch, cuts, strict=True) if cut is not None]
        if frames := [cut for cut in cuts if cut is not None]:
            calibration = calibration or calibrate(frames, is_counts=is_counts)
            values = np.array([_scaled(each, calibration) for each in frames])
            yield Blocks(values, np.array(starts), is_counts or calibration.looks_like_counts)


def _batches(shape: tuple[int, ...], n_pixels: int) -> Iterator[list[Tile]]:
    side = max(shape) if math.prod(shape) <= n_pixels else math.isqrt(n_pixels) // 5
    sides = tuple(min(side, size) for size in shape)
    ys, xs = (
        np.linspace(0, n - s, -(-n // s), dtype=int) for n, s in zip(shape, sides, strict=True)
    )
    # Ordered by a lattice of irrational steps, the blocks read so far are always evenly spread.
    ranks = np.add.outer(np.arange(len(ys)) * 0.7548776662, np.arange(len(xs)) * 0.5698402910) % 1
    rows, columns = np.divmod(np.argsort(ranks, axis=None), len(xs))
    tiles = [
        Tile((slice(y, y + sides[0]), slice(x, x + sides[1])), (y, x), sides, shape)
        for y, x in zip(ys[rows].tolist(), xs[columns].tolist(), strict=True)
    ]
    count = n_pixels // math.prod(sides)
    for first in range(0, len(tiles), count):
        yield tiles[first : first + count]


def _if_usable(_: Tile, frame: Frame, __: None) -> Frame | None:
    missing = read_pixels(frame.bands[0], masks_constants=False).missing
    return None if missing is not None and missing.all() else frame


def _scaled(frame: Frame, calibration: Calibration) -> Array:
    pixels = read_pixels(frame.bands[0], masks_constants=calibration.masks_constants)
    with np.errstate(all="ignore"):
        if calibration.is_counts or calibration.looks_like_counts:
            values = pixels.raw.astype("f4")
        else:
            rate = pixels.signal if pixels.exposure is None else pixels.signal / pixels.exposure
            values = ((rate - np.float64(pixels.typical(rate))) / calibration.units[0]).astype("f4")
    level = frame.bands[0].defects.saturation
    saturated = None if level is None else pixels.raw >= level
    for gaps in (pixels.missing, useless_pixels(pixels, calibration.errors[0]), saturated):
        if gaps is not None:
            values[gaps] = np.nan
    if not (calibration.is_counts or calibration.looks_like_counts):
        _level(values)
        _level(values.T)
    if pixels.has_patterns and calibration.masks_constants:
        remove_mosaic(values, None)
    return values


def _level(values: Array) -> None:
    """Subtract the sky's slope along y in place. Smoothing would turn it into edge peaks."""
    # A multiple of 12 pixels compares like colours in any mosaic.
    lag, step = len(values) // 24 * 12 or len(values) // 2, max(1, math.isqrt(values.size) // 64)
    if lag:
        rise = np.nan_to_num(
            nan_median((values[lag::step, ::step] - values[:-lag:step, ::step]).ravel())
        )
        values -= (rise / lag * (np.arange(len(values)) - lag)).astype("f4")[:, np.newaxis]


def cut_out(values: Array, places: Array, offsets: Array, beyond: float = math.nan) -> Array:
    """Return (place, offset) pixels of (block, y, x) ``values``, or ``beyond`` past their edges.

    ``places`` holds rows of (block, y, x), and ``offsets`` rows of (y, x).
    """
    height, width = values.shape[1:]
    centers = (places[:, 0] * height + places[:, 1]) * width + places[:, 2]
    cutouts = values.take(centers[:, np.newaxis] + offsets @ (width, 1), mode="clip")
    margins = np.minimum(places[:, 1:], (height - 1, width - 1) - places[:, 1:]).min(axis=1)
    cut = np.flatnonzero(margins < np.abs(offsets).max(initial=0))
    rows, columns = (places[cut, axis + 1, np.newaxis] + offsets[:, axis] for axis in (0, 1))
    is_beyond = (rows < 0) | (rows >= height) | (columns < 0) | (columns >= width)
    cutouts[cut] = np.where(is_beyond, beyond, cutouts[cut])
    return np.asarray(cutouts)
