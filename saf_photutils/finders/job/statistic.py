"""Choose between Gaussian and Poisson statistics, where the user has not."""

import itertools

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine import Frame, Scheduler, Tile, has_poisson_background, read_pixels
from saf_photutils.finders.settings.constructor import FinderSettings, changed

# An image is judged on up to three windows along each axis, each of about this many pixels. Smaller
# ones may hold too few photons; larger ones only take longer to read.
_WINDOW_PIXELS = 400**2


def allows_poisson(settings: FinderSettings) -> bool:
    """Return whether the statistic is left to the data, and no setting rules out Poisson's."""
    if settings.statistic is not None:
        return False
    try:
        changed(settings, statistic="poisson")
    except ValueError:
        return False
    return True


def holds_sparse_counts(frame: Frame, scheduler: Scheduler) -> bool:
    """Return whether a frame holds sparse whole counts, whose background has Poisson scatter."""
    shape = frame.shape
    sides = tuple(min(size, round(_WINDOW_PIXELS ** (1 / len(shape)))) for size in shape)
    starts = [
        np.linspace(0, size - side, 3 if size > 2 * side else 1 + (size > side), dtype=int).tolist()
        for size, side in zip(shape, sides, strict=True)
    ]
    tiles = [
        Tile(tuple(map(slice, start, np.add(start, sides).tolist())), start, sides, shape)
        for start in itertools.product(*starts)
    ]
    # The middle window alone shows most images to be something else.
    middle = tiles[len(tiles) // 2]
    for chosen in ([middle], tiles):
        windows = scheduler.map(_counts, chosen, frame, None)
        if any(window is None for window in windows):
            return False
    values = np.concatenate([window for window in windows if window is not None])
    return has_poisson_background(values, np.isnan(values))


def _counts(_: Tile, frame: Frame, __: None) -> Array | None:
    """Return a window with NaN in its gaps, or `None` if it cannot be part of a map of counts."""
    pixels = read_pixels(frame.bands[0], masks_constants=False)
    values = pixels.usable(pixels.raw)
    if np.any(values < 0) or np.any(values != np.rint(values)):
        return None
    if pixels.background is not None and np.any(pixels.usable(pixels.background) < 0):
        return None
    return np.where(False if pixels.missing is None else pixels.missing, np.nan, pixels.raw)
