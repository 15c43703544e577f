"""Blocks from all over an image, in which to look for stars."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine.data.calibration import Calibration, calibrate, useless_pixels
from saf_photutils.engine.data.frame import Frame
from saf_photutils.engine.data.pixels import read_pixels
from saf_photutils.engine.data.schedule import Scheduler
from saf_photutils.engine.data.tiles import Tile
from saf_photutils.engine.defects.mosaic import remove_mosaic

# An image of up to this many pixels is one block. A larger one is read in blocks of this side, this
# many at a time. Fewer miss how the PSF varies; more cost time where stars are plentiful.
_WHOLE_PIXELS, _SIDE, _BATCH = 1_200_000, 224, 16


@dataclass(frozen=True)
class Blocks:
    """Blocks of an image as (block, y, x) values of (data - median) / noise, NaN where masked."""

    tiles: list[Tile]
    values: Array
    calibration: Calibration

    @property
    def starts(self) -> Array:
        """The (y, x) index in the image of each block's first pixel."""
        return np.array([tile.start for tile in self.tiles])


def read_blocks(frame: Frame, scheduler: Scheduler) -> Iterator[Blocks]:
    """Yield one band's blocks in batches. The first batch is a grid over the whole image."""
    calibration = None
    for batch in _batches(frame.shape):
        cuts = scheduler.map(_if_usable, batch, frame, None)
        tiles = [tile for tile, cut in zip(batch, cuts, strict=True) if cut is not None]
        frames = [cut for cut in cuts if cut is not None]
        if frames:
            calibration = calibration or calibrate(frames, is_counts=False)
            yield Blocks(tiles, np.array([_scaled(f, calibration) for f in frames]), calibration)


def _batches(shape: tuple[int, ...]) -> Iterator[list[Tile]]:
    sides = shape if math.prod(shape) <= _WHOLE_PIXELS else tuple(min(_SIDE, n) for n in shape)
    counts = [math.ceil(size / side) for size, side in zip(shape, sides, strict=True)]
    across = int(np.clip(round(math.sqrt(_BATCH * counts[0] / counts[1])), 1, _BATCH))
    rows, columns = (
        np.unique(np.linspace(0, count - 1, n).round().astype(int))
        for count, n in zip(counts, (across, _BATCH // across), strict=True)
    )
    first = (rows[:, np.newaxis] * counts[1] + columns).ravel()
    rest = np.setdiff1d(np.arange(math.prod(counts)), first)
    # In golden-ratio order, the blocks read so far are evenly spread wherever the reading stops.
    rest = rest[np.argsort((np.arange(1, len(rest) + 1) * 0.6180339887) % 1)]
    for numbers in (first, *(rest[i : i + _BATCH] for i in range(0, len(rest), _BATCH))):
        places = np.transpose(np.divmod(numbers, counts[1])) / np.maximum(np.subtract(counts, 1), 1)
        starts = np.rint(places * np.subtract(shape, sides)).astype(int)
        yield [
            Tile(
                tuple(map(slice, start, np.add(start, sides).tolist())), tuple(start), sides, shape
            )
            for start in starts.tolist()
        ]


def _if_usable(_: Tile, frame: Frame, __: None) -> Frame | None:
    missing = read_pixels(frame.bands[0], masks_constants=False).missing
    return None if missing is not None and missing.all() else frame


def _scaled(frame: Frame, calibration: Calibration) -> Array:
    pixels = read_pixels(frame.bands[0], masks_constants=calibration.masks_constants)
    with np.errstate(all="ignore"):
        values = pixels.signal if pixels.exposure is None else pixels.signal / pixels.exposure
        values = ((values - np.float64(pixels.typical(values))) / calibration.units[0]).astype("f4")
    level = frame.bands[0].defects.saturation
    tops = None if level is None else pixels.raw >= level
    for gaps in (pixels.missing, useless_pixels(pixels, calibration.errors[0]), tops):
        if gaps is not None:
            values[gaps] = np.nan
    if pixels.has_patterns and calibration.masks_constants:
        remove_mosaic(values, None)
    return values


def cut_out(values: Array, blocks: Array, pixels: Array, offsets: Array) -> Array:
    """Return cutouts of shape (star, offset) from (block, y, x) values, NaN beyond a block's edge.

    ``blocks`` and ``pixels`` give each star's block and its (y, x) pixel in that block.
    """
    height, width = values.shape[1:]
    rows, columns = (pixels[:, axis, np.newaxis] + offsets[:, axis] for axis in (0, 1))
    cutouts = values.take((blocks[:, np.newaxis] * height + rows) * width + columns, mode="clip")
    cutouts[(rows < 0) | (rows >= height) | (columns < 0) | (columns >= width)] = np.nan
    return np.asarray(cutouts)
