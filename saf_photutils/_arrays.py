"""Small array helpers that filters, spectra and the engine share."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

Array = NDArray[Any]

# An index that mixes integers, slices and arrays, for any number of axes.
Index = tuple[Any, ...]

# OpenBLAS multiplies matrices on one thread up to this many operations.
_SERIAL_OPERATIONS = 2**18

# The least width of a block in `serial_product`. BLAS is several times slower on thinner ones.
_THINNEST_BLOCK = 16

# The size of a sample that gives a median to 2% of the scatter.
_N_SAMPLES = 4000


def wavevectors(shape: Sequence[int]) -> tuple[Array, ...]:
    """Return the open grid of a real transform's wavevectors, in radians a pixel."""
    axes = [fft.fftfreq(size) for size in shape[:-1]] + [fft.rfftfreq(shape[-1])]
    return np.ix_(*(2 * np.pi * axis for axis in axes))


def magnitude(components: Sequence[Array]) -> Array:
    """Return the length of vectors given as one array for each axis."""
    return np.asarray(np.sqrt(sum(np.square(component) for component in components)))


def transformed(matrix: Array, components: Sequence[Array]) -> list[Array]:
    """Return ``matrix @ v`` for vectors v given as one array for each axis.

    Terms with zero weight are skipped, so a diagonal matrix does not broadcast an open grid.
    """
    return [
        np.asarray(sum(weight * c for weight, c in zip(row, components, strict=True) if weight))
        for row in matrix
    ]


def serial_product(rows: Array, matrix: Array) -> Array:
    """Return ``rows @ matrix``, in blocks so small that BLAS starts no threads of its own.

    BLAS threads would compete with the threads that process the tiles.
    """
    if matrix.ndim == 1:
        return np.asarray(rows.astype(matrix.dtype, copy=False)[:, np.newaxis] @ matrix)[:, 0]
    (n, inner), width = rows.shape, matrix.shape[1]
    if n * matrix.size <= _SERIAL_OPERATIONS:
        return np.asarray(rows @ matrix)
    rows = rows.astype(np.result_type(rows, matrix), copy=False)
    if matrix.size * _THINNEST_BLOCK * 4 <= _SERIAL_OPERATIONS:
        return _by_rows(rows, matrix)
    most = max(1, _SERIAL_OPERATIONS // (_THINNEST_BLOCK * min(inner, width)))
    if n > most:
        return np.concatenate(
            [serial_product(rows[start : start + most], matrix) for start in range(0, n, most)]
        )
    return _by_terms(rows, matrix) if inner > width else _by_columns(rows, matrix)


def _by_rows(rows: Array, matrix: Array) -> Array:
    block = _SERIAL_OPERATIONS // matrix.size
    whole = len(rows) - len(rows) % block
    result = np.empty((len(rows), matrix.shape[1]), rows.dtype)
    blocks = result[:whole].reshape(-1, block, matrix.shape[1])
    np.matmul(rows[:whole].reshape(-1, block, len(matrix)), matrix, out=blocks)
    np.matmul(rows[whole:], matrix, out=result[whole:])
    return result


def _by_terms(rows: Array, matrix: Array) -> Array:
    block = max(1, _SERIAL_OPERATIONS // (len(rows) * matrix.shape[1]))
    whole = len(matrix) - len(matrix) % block
    parts = _column_blocks(rows, block) @ matrix[:whole].reshape(-1, block, matrix.shape[1])
    return np.asarray(parts.sum(axis=0) + rows[:, whole:] @ matrix[whole:])


def _by_columns(rows: Array, matrix: Array) -> Array:
    block = max(1, _SERIAL_OPERATIONS // rows.size)
    whole = matrix.shape[1] - matrix.shape[1] % block
    result = np.empty((len(rows), matrix.shape[1]), rows.dtype)
    np.matmul(rows, _column_blocks(matrix, block), out=_column_blocks(result, block))
    np.matmul(rows, matrix[:, whole:], out=result[:, whole:])
    return result


def _column_blocks(matrix: Array, block: int) -> Array:
    """Return a view of a matrix's whole blocks of columns, as (block, row, column)."""
    count = matrix.shape[1] // block
    return matrix[:, : count * block].reshape(len(matrix), count, block).swapaxes(0, 1)


def last_axes(ndim: int) -> tuple[int, ...]:
    """Return the indices of the last ``ndim`` axes."""
    return tuple(range(-ndim, 0))


def trailing(parts: Iterable[slice | int]) -> Index:
    """Return an index that applies ``parts`` to an array's last axes, and keeps the others."""
    return (..., *parts)


def resized(stamps: Array, radius: int, ndim: int) -> Array:
    """Return centred square stamps cropped, or padded with zeros, to another radius."""
    own = stamps.shape[-1] // 2
    if radius <= own:
        return stamps[trailing([slice(own - radius, own + radius + 1)] * ndim)]
    padded = np.zeros(stamps.shape[:-ndim] + (2 * radius + 1,) * ndim, stamps.dtype)
    resized(padded, own, ndim)[...] = stamps
    return padded


def stamp_transform(stamps: Array, shape: Sequence[int]) -> Array:
    """Return the real transform of centred square stamps, with their centre at the origin."""
    ndim = len(shape)
    radius = stamps.shape[-1] // 2
    result = stamps
    # An axis at a time, so that rows of zeros are never transformed.
    for axis in range(-1, -ndim - 1, -1):
        moved = np.moveaxis(result, axis, -1)
        wrapped = np.zeros((*moved.shape[:-1], shape[axis]), moved.dtype)
        wrapped[..., : radius + 1] = moved[..., radius:]
        wrapped[..., shape[axis] - radius :] = moved[..., :radius]
        result = np.moveaxis(fft.rfft(wrapped) if axis == -1 else fft.fft(wrapped), -1, axis)
    return np.ascontiguousarray(result)


def inverse_transform(transform: Array, shape: Sequence[int]) -> Array:
    """Return the inverse real FFT for an image of this ``shape``. ``transform`` is overwritten."""
    # An axis at a time works in place, which irfftn does not.
    for axis in last_axes(len(shape))[:-1]:
        transform = fft.ifft(transform, axis=axis, overwrite_x=True)
    return np.asarray(fft.irfft(transform, shape[-1], overwrite_x=True))


def central_stamp(transform: Array, shape: Sequence[int], radius: int) -> Array:
    """Return the inverse of a real transform within ``radius`` of the origin, centred."""
    values = fft.irfftn(transform, tuple(shape), last_axes(len(shape)))
    for axis in last_axes(len(shape)):
        values = values.take(np.arange(-radius, radius + 1), axis, mode="wrap")
    return np.asarray(values)


@lru_cache
def lattice(values: Sequence[int], ndim: int) -> Array:
    """Return every combination of ``values`` along ``ndim`` axes, one a row, in C order."""
    points = np.stack(np.meshgrid(*[values] * ndim, indexing="ij"), axis=-1).reshape(-1, ndim)
    points.flags.writeable = False
    return points


def groups(labels: Array) -> list[tuple[int, Any]]:
    """Return (label, index of its entries) for each distinct value in an array of small ints."""
    if labels.size == 0:
        return []
    if not np.count_nonzero(labels != labels[0]):
        return [(int(labels[0]), slice(None))]
    least = int(labels.min())
    present = least + np.bincount(labels - least).nonzero()[0]
    return [(label, (labels == label).nonzero()[0]) for label in present.tolist()]


def nan_median(values: Array) -> Array:
    """Return the median along the last axis, ignoring NaN: a fast `numpy.nanmedian`."""
    if values.shape[-1] == 0:
        return np.full(values.shape[:-1], np.nan)
    ordered = np.sort(values, axis=-1)
    if values.ndim == 1:
        count = np.count_nonzero(ordered == ordered)
        return np.asarray((ordered[(count - 1) // 2] + ordered[count // 2]) / 2)
    ordered = ordered.reshape(-1, values.shape[-1])
    rows, counts = np.arange(len(ordered)), (ordered == ordered).sum(axis=1)
    medians = (ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2
    return np.asarray(medians.reshape(values.shape[:-1]))


def sampled_median(values: Array) -> float:
    """Return the median of a few thousand values from all over an array."""
    return float(nan_median(values.ravel()[:: values.size // _N_SAMPLES | 1]))


def scatter(values: Array) -> float:
    """Return a robust standard deviation: 1.483 times the median absolute deviation."""
    return 1.483 * float(nan_median(np.abs(values - nan_median(values))))


def in_parts(values: Array, count: int) -> Array:
    """Split the last axis into ``count`` parts of equal length, and return the median of each."""
    size = values.shape[-1] // count
    starts = np.linspace(0, values.shape[-1] - size, count).astype(int)
    return nan_median(values[..., starts[:, np.newaxis] + np.arange(size)])


def padded_axes(planes: Array, ndim: int) -> Array:
    """Return a view whose last ``ndim`` axes are padded to the three that compiled code expects."""
    return planes.reshape(*planes.shape[:-ndim], *[1] * (3 - ndim), *planes.shape[-ndim:])
