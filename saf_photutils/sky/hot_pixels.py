"""Detection of single bad pixels on the HEALPix grid, before resampling makes them wider."""

from collections.abc import Callable

import numpy as np

from saf_photutils._arrays import Array, nan_median, scatter
from saf_photutils.sky.healpix import Grid, Pixels

# A 2 x 2 block (a, b, c, d) is examined if |a - b - c + d| / 2, in which a sky plane cancels,
# exceeds this many σ. Lower only takes longer; higher misses pixels that could make a detection.
_SUSPECT = 4.0

# A bad pixel differs from the median of its neighbours by at least this many σ. Lower flags noise
# peaks.
_LEAST_SNR = 6.0

# Define rise = (neighbours - next ring) / (pixel - neighbours), with the median of each ring. A
# pixel is bad only if its rise is below half that of the narrowest source, and below this limit.
_GREATEST_RISE = 0.25

# The radii of the eight neighbours and of the next ring, in pixels, where the grid is coarsest.
_RINGS = np.array([1.4, 2.4])


def bad_pixels(
    grid: Grid,
    pixels: Pixels,
    values: Array,
    read: Callable[[Pixels], Array],
    fwhm: float,
    *,
    is_counts: bool,
) -> tuple[Array, Array, Array]:
    """Return the bad pixels' indices in ``values``, their S/N, and their neighbours' medians.

    ``values`` are the data at ``pixels``, which must be whole cells, so that every four consecutive
    values form a 2 x 2 block. ``read`` returns the data at any other pixels. ``fwhm`` is that of
    the narrowest source, in HEALPix pixels.
    """
    blocks = values.reshape(-1, 4)
    twists = (blocks[:, 0] - blocks[:, 1] - blocks[:, 2] + blocks[:, 3]) / 2
    noise = max(np.nan_to_num(scatter(twists[::7])), float(is_counts))
    rows = np.flatnonzero(np.abs(twists) > _SUSPECT * noise) if noise else np.empty(0, int)
    rows = 4 * rows + np.abs(blocks[rows] - blocks[rows].mean(axis=1, keepdims=True)).argmax(axis=1)

    def at(indices: Array) -> Array:
        found = read(Pixels(grid, np.maximum(indices, 0).ravel())).reshape(indices.shape)
        return np.where(indices < 0, np.nan, found)

    inner = grid.neighbours(pixels.nested[rows])
    around = at(inner)
    levels = nan_median(around)
    excess = values[rows] - levels
    rivals = np.fmax.reduce(np.sign(excess) * (around.T - levels), initial=0)
    is_alone = rivals < np.abs(excess) / 2
    rows, inner, levels, excess = (each[is_alone] for each in (rows, inner, levels, excess))
    known = np.column_stack([inner, pixels.nested[rows]])
    outer = grid.neighbours(np.where(inner < 0, known[:, -1:], inner)).reshape(len(rows), 64)
    ring = at(np.where((outer[..., np.newaxis] == known[:, np.newaxis]).any(axis=2), -1, outer))
    sky = nan_median(ring)
    deviations = np.fmax(noise, 1.483 * nan_median(np.abs(ring - sky[:, np.newaxis])))
    if is_counts:
        deviations = np.maximum(deviations, np.sqrt(np.abs(values[rows])) / 1.5)
    near, far = 0.5 ** np.square(2 * _RINGS / fwhm)
    share = min((near - far) / (1 - near) / 2, _GREATEST_RISE)
    # The error of levels - sky is about half a pixel's σ, so the margin of 1.5 is about 3 errors.
    is_bad = np.sign(excess) * (levels - sky) + 1.5 * deviations < share * np.abs(excess)
    is_bad &= np.abs(excess) > _LEAST_SNR * deviations
    return rows[is_bad], (excess / deviations)[is_bad], levels[is_bad]
