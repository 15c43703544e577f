"""A pattern that repeats every few pixels, such as the colour mosaic of a raw camera frame."""

import math

import numpy as np
from scipy import ndimage

from saf_photutils._arrays import Array, nan_median

# The periods that are tried, and a multiple of them all.
_PERIODS, _COMMON_PERIOD = (2, 3, 4, 6), 12

# About this many pixels show whether there is a pattern, down to half of the noise.
_N_PROBES = 3000

# A pattern, or a longer period, needs this significance.
_LEAST_SNR = 5.0

# Gains are measured on at least this many sources, in which a cell has this S/N.
_LEAST_SOURCES, _SOURCE_SNR = 3, 15.0


def remove_mosaic(values: Array, missing: Array | None) -> tuple[int, float]:
    """Even out an image's pattern in place. Return its period and its S/N, or zeros if it has none.

    Gaps may hold NaN instead of being ``missing``.
    """
    if values.ndim != 2 or min(values.shape) < 3 * _COMMON_PERIOD:
        return 0, 0.0
    if not (_repeats(values) or _repeats(values.T)):
        return 0, 0.0
    image = values.astype(float) if missing is None else np.where(missing, np.nan, values)
    period, offsets, snr, noise = _offsets(image)
    if period:
        image -= _tiled(offsets, image.shape)
        if period == 2:
            sky = nan_median(image.ravel())
            image = sky + (image - sky) / _tiled(_gains(image - sky, noise), image.shape)
        np.copyto(values, image, casting="unsafe", where=np.isfinite(image))
    return period, snr


def _repeats(values: Array) -> bool:
    """Return whether pixels are more like those a period away than like the next, as no sky is."""
    rows = values[:: values.size // _N_PROBES | 1]
    own = rows[:, :-_COMMON_PERIOD]
    near, far = rows[:, 1 : 1 - _COMMON_PERIOD] - own, rows[:, _COMMON_PERIOD:] - own
    change = np.abs(near) - np.abs(far)
    balance = np.count_nonzero(change > 0) - np.count_nonzero(change < 0)
    return bool(balance > _LEAST_SNR * math.sqrt(change.size))


def _cells(image: Array, period: int) -> Array:
    """Return the whole cells as (row, column, phase)."""
    rows, columns = (size // period for size in image.shape)
    cells = image[: rows * period, : columns * period].reshape(rows, period, columns, period)
    return cells.swapaxes(1, 2).reshape(rows, columns, -1)


def _tiled(pattern: Array, shape: tuple[int, ...]) -> Array:
    counts = [math.ceil(size / len(pattern)) for size in shape]
    return np.tile(pattern, counts)[: shape[0], : shape[1]]


def _offsets(image: Array) -> tuple[int, Array, float, float]:
    """Return the shortest period that describes the sky, its offsets, their S/N and the noise."""
    # A mean over a common period holds the sky and its slope, and none of the pattern.
    is_there = np.isfinite(image)
    sums, shares = (
        ndimage.uniform_filter(plane, _COMMON_PERIOD)
        for plane in (np.where(is_there, image, 0), is_there.astype(float))
    )
    cells = _cells(image - sums / np.maximum(shares, 1e-3), _COMMON_PERIOD)
    cells = cells.reshape(-1, _COMMON_PERIOD**2)
    cells = cells[:: len(cells) // 1000 + 1]
    phases = np.nan_to_num(nan_median(cells.T))
    noise = float(nan_median(np.abs(np.diff(cells - phases, axis=1)).ravel())) / 0.954 + 1e-30
    variance = np.pi / 2 * noise**2 / len(cells)
    phases = (phases - phases.mean()).reshape(_COMMON_PERIOD, -1)
    best, offsets, gain = 0, np.zeros((1, 1)), 0.0
    for period in _PERIODS:
        pattern = _cells(phases, period).mean(axis=(0, 1)).reshape(period, period)
        own = np.mean(pattern**2) * phases.size / variance
        if own > 1.02 * gain + period**2 + _LEAST_SNR * (period * math.sqrt(2) + _LEAST_SNR):
            best, offsets, gain = period, pattern, own
    return best, offsets, math.sqrt(gain), noise


def _gains(image: Array, noise: float) -> Array:
    """Return each phase's response to the sources, in a mosaic of period 2 with no sky."""
    cells = _cells(image, 2)
    # A hot pixel lights one phase alone.
    is_lit = np.sort(np.nan_to_num(cells), axis=2)[..., 1] > _SOURCE_SNR * noise / 2
    labels, count = ndimage.label(ndimage.binary_dilation(is_lit, iterations=2))
    fluxes = np.transpose([np.bincount(labels.ravel(), cells[..., i].ravel()) for i in range(4)])
    fluxes = fluxes[1:][(fluxes[1:] > 0).all(axis=1)] if count else fluxes[:0]
    if len(fluxes) < _LEAST_SOURCES:
        return np.ones((2, 2))
    shares = fluxes / fluxes.mean(axis=1, keepdims=True)
    gains = np.median(shares, axis=0)
    error = 1.86 * np.median(np.abs(shares - gains)) / math.sqrt(len(shares))
    is_real = np.abs(gains - 1).max() > 3 * error
    return np.asarray(gains / gains.mean()).reshape(2, 2) if is_real else np.ones((2, 2))
