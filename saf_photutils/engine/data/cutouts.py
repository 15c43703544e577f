"""Extract stacks of small square cutouts from a (band, ...) array."""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from saf_photutils._arrays import Array, serial_product

# The number of values in one stack of cutouts. Larger stacks fall out of the cache; smaller
# ones spend their time in Python.
BATCH_VALUES = 2**18


def batches(count: int, size: int) -> list[slice]:
    """Return slices that divide ``count`` items of ``size`` values into stacks."""
    step = max(1, BATCH_VALUES // size)
    return [slice(start, start + step) for start in range(0, count, step)]


def gather(array: Array, anchors: Array, radius: int) -> Array:
    """Return the (n, band, ...) cutouts of half-width ``radius`` around the pixels ``anchors``.

    ``anchors`` holds (n, ndim) integer indices, each at least ``radius`` from the array's edges.
    """
    width = 2 * radius + 1
    sizes = array.shape[1:]
    shape = (*(size - width + 1 for size in sizes), len(array), *[width] * len(sizes))
    strides = (*array.strides[1:], *array.strides)
    if array.flags.c_contiguous:  # several times faster, which counts for a few cutouts
        view = np.ndarray(shape, array.dtype, array, 0, strides)
    else:
        view = as_strided(array, shape, strides, writeable=False)
    return np.asarray(view[tuple((anchors - radius).T)])


def project(array: Array, anchors: Array, radius: int, matrix: Array) -> Array:
    """Return ``cutout.ravel() @ matrix`` for each cutout that `gather` would extract."""
    result = np.empty((len(anchors), *matrix.shape[1:]))
    for part in batches(len(anchors), len(matrix)):
        cutouts = gather(array, anchors[part], radius)
        result[part] = serial_product(cutouts.reshape(len(cutouts), -1), matrix)
    return result
