"""One band of one tile as plain arrays, and which of its pixels hold no data."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from saf_photutils._arrays import Array, nan_median
from saf_photutils.engine.data.frame import Band

# A constant block with this side in pixels, by dimension, is taken for a gap. Smaller blocks arise
# by chance in integer data; larger ones miss narrow strips.
CONSTANT_SIDE = {1: 25, 2: 5, 3: 3}

# Constant regions at the tile's maximum are saturated sources if they cover less than this fraction
# of the tile. Otherwise that maximum is a fill value.
SATURATED_SHARE = 0.1

# A pixel is missing if its exposure is below this fraction of the maximum in a box of this side. At
# the edges of chip gaps, the exposure map is least certain and the rate is noisiest. A higher
# fraction discards usable sky.
LEAST_EXPOSURE, EXPOSURE_SIDE = 0.4, 9

# The rule spares a wide plateau, in which no exposure in that box is lower by this factor.
_PLATEAU = 1.2

# Pixels count as equal within this share of the typical step between two. Less lets rounding decide
# whether a painted-out region is masked; more masks the deepest part of a stack.
_CONSTANT_SHARE = 3e-3

# Magnitudes above this, and this many times all other pixels, are codes for no data. A lower factor
# could mask real sources; beside higher values, float32 loses the rest of the image.
BLANK_FACTOR = 1e8

# About this many pixels are sampled for a tile's median.
_N_PROBES = 1000


@dataclass(frozen=True)
class Pixels:
    """One band of a tile: the ``raw`` data, ``signal`` = raw - background, and auxiliary maps."""

    raw: Array
    signal: Array
    missing: Array | None
    error: Array | None
    background: Array | None
    exposure: Array | None
    #: Whether the data may hold a periodic detector pattern, for `remove_mosaic` to remove.
    has_patterns: bool

    def usable(self, values: Array) -> Array:
        """Return the values at pixels that hold data."""
        return values.ravel() if self.missing is None else values[~self.missing]

    def typical(self, values: Array) -> float:
        """Return the median of ``values`` over a sample of usable pixels, or NaN if none."""
        step = max(1, int((values.size / _N_PROBES) ** (1 / values.ndim)))
        probes = (slice(None, None, step),) * values.ndim
        sample = (
            values[probes].ravel()
            if self.missing is None
            else values[probes][~self.missing[probes]]
        )
        sample = sample if sample.size else self.usable(values)
        middle = sample.size // 2
        return float(np.partition(sample, middle)[middle]) if sample.size else math.nan


def read_pixels(band: Band, *, masks_constants: bool) -> Pixels:
    """Read a band that has been cut to a tile."""
    raw = band.data.read()
    if raw.dtype.kind == "b" or (raw.dtype.itemsize == 2 and raw.dtype.kind == "f"):
        raw = raw.astype(np.float32)
    error, background, exposure = (
        None if layer is None else layer.read()
        for layer in (band.error, band.background, band.exposure)
    )
    gaps = [np.asarray(mask, bool) for mask in band.masks]
    with np.errstate(all="ignore"):
        signal = raw
        if background is not None:
            signal = np.subtract(raw, background, dtype=np.result_type(raw, background, np.float32))
        # One sum finds most tiles clean, and is faster than a test of each pixel.
        if signal.dtype.kind == "f" and not np.abs(signal.sum(axis=0)).max() < BLANK_FACTOR:
            gaps.append(_blanks(signal, _union(gaps)))
        gaps += [
            ~((plane > 0) & (plane < np.inf)) for plane in (error, exposure) if plane is not None
        ]
    missing = _union(gaps)
    if exposure is not None:
        exposure = np.asarray(
            exposure if missing is None else np.where(missing, 0, exposure), float
        )
        nearby = ndimage.maximum_filter(exposure, EXPOSURE_SIDE)
        # Along a step between two exposures, the lower one is as good as it is farther off.
        is_rim = ndimage.minimum_filter(exposure, EXPOSURE_SIDE) < exposure / _PLATEAU
        nearby = np.where(is_rim, nearby, ndimage.minimum_filter(nearby, EXPOSURE_SIDE))
        missing = _union([missing, exposure < LEAST_EXPOSURE * nearby])
    if masks_constants:
        missing = _union([missing, constant_regions(raw, missing)])
    return Pixels(raw, signal, missing, error, background, exposure, band.defects.has_any)


def _blanks(values: Array, masked: Array | None) -> Array:
    """Return the pixels that are not finite, or hold a code for no data such as -1.6375e30."""
    blanks = ~np.isfinite(values)
    sizes = np.abs(values)
    sizes[blanks if masked is None else blanks | masked] = 0
    if (highest := sizes.max()) > BLANK_FACTOR:
        huge = sizes > highest / BLANK_FACTOR
        others = float(sizes.max(where=~huge, initial=0))
        if 0 < others * BLANK_FACTOR < sizes[huge].min():
            blanks |= huge
    return np.asarray(blanks)


@np.errstate(all="ignore")
def constant_regions(values: Array, missing: Array | None) -> Array | None:
    """Return a mask of the regions of constant value, except saturated sources, or `None`."""
    side = CONSTANT_SIDE[values.ndim]
    if min(values.shape) < side:
        return None
    # A quick test: every constant block holds three equal pixels in a row, on this coarse grid.
    rows = (slice(None, None, side),) * (values.ndim - 1)
    step = max(side - 2, 1)
    first, second, third = (
        values[rows][..., i : values.shape[-1] - 2 + i : step] for i in range(3)
    )
    tolerance = 0.0
    if values.dtype.kind == "f":
        steps = np.abs(second[..., ::side] - first[..., ::side])
        tolerance = _CONSTANT_SHARE * np.nan_to_num(nan_median(steps[steps > 0]), posinf=0)

    def are_equal(first: Array, second: Array) -> Array:
        return np.asarray(np.abs(first - second) <= tolerance if tolerance else first == second)

    suspect = are_equal(first, second) & are_equal(second, third)
    if missing is not None:
        suspect &= ~missing[rows][..., : values.shape[-1] - 2 : step]
    if not suspect.any():
        return None
    # Mark each block by its first corner, and then spread the marks over the blocks.
    flat = np.ones(values.shape, bool) if missing is None else ~missing
    for axis in range(values.ndim):
        along, level = np.moveaxis(values, axis, 0), np.moveaxis(flat, axis, 0)
        same = are_equal(along[1:], along[:-1]) & level[1:]
        for shift in range(side - 1):
            level[: len(same) - shift] &= same[shift:]
        level[len(level) - side + 1 :] = False
    if not flat.any():
        return None
    for axis in range(values.ndim):
        level = np.moveaxis(flat, axis, 0)
        for _ in range(side - 1):
            level[1:] |= level[:-1].copy()
    highest = values == (values.max() if missing is None else values[~missing].max())
    if np.count_nonzero(flat & highest) < SATURATED_SHARE * values.size:
        flat &= ~highest
    return flat


def _union(masks: list[Array | None] | list[Array]) -> Array | None:
    found = [mask for mask in masks if mask is not None and mask.any()]
    if len(found) < 2:
        return found[0] if found else None
    return np.asarray(np.logical_or.reduce(found))
