"""Filter an array exactly, in overlapping windows that fit the processor's cache."""

import math
from collections.abc import Callable
from itertools import pairwise, product

import numpy as np
from scipy import fft

from saf_photutils._arrays import Array, inverse_transform, last_axes, trailing
from saf_photutils.engine.data.schedule import checkpoint
from saf_photutils.engine.data.tiles import Region, shifted

# The side of an FFT window in pixels, by dimension, and its minimum in kernel radii. Smaller
# windows are mostly overlap; larger ones fall out of the cache.
WINDOW_SIDE, WINDOW_IN_RADII = {1: 2**14, 2: 400, 3: 72}, 12


def filtered_map(
    planes: Array, transfer: Callable[[tuple[int, ...]], Array], radius: int, region: Region
) -> Array:
    """Filter a (band, ...) array, and return a ``region`` of the result summed over bands.

    ``transfer(shape)`` returns the kernel's transfer function for a real FFT of that shape, and
    ``radius`` is the kernel's half-width in pixels.
    """
    side = max(WINDOW_SIDE[len(region)], WINDOW_IN_RADII * radius)
    widths, edges = [], []
    for span, limit in zip(region, planes.shape[1:], strict=True):
        length = span.stop - span.start
        count = max(1, round(length / (side - 2 * radius)))
        # Odd lengths are slower, even with small factors.
        half = fft.next_fast_len(math.ceil(length / count / 2) + radius, real=True)
        widths.append(min(2 * half, limit))
        cuts = span.start + np.arange(count + 1) * length // count
        edges.append([slice(*ends) for ends in pairwise(cuts.tolist())])
    shape, origin = tuple(widths), tuple(span.start for span in region)
    result = np.empty([span.stop - span.start for span in region], np.float32)
    for owned in product(*edges):
        checkpoint()
        starts = [span.start - radius for span in owned]
        corner = np.clip(starts, 0, np.subtract(planes.shape[1:], shape))
        window = planes[trailing(map(slice, corner, corner + shape))].astype(np.float32)
        transform = (fft.rfftn(window, axes=last_axes(len(shape))) * transfer(shape)).sum(axis=0)
        values = inverse_transform(transform, shape)
        result[shifted(owned, origin)] = values[shifted(owned, tuple(corner))]
    return result
