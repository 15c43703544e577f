"""Remove a pattern that repeats every few pixels, such as a raw camera frame's colour mosaic.

A *cell* is one square repeat of the pattern, and a *phase* is a pixel's position in its cell.
"""

import math

import numpy as np
from scipy import ndimage

from saf_photutils._arrays import Array, nan_median

# The periods that are tried, and a multiple of them all.
_PERIODS, _COMMON_PERIOD = (2, 3, 4, 6), 12

# About this many pixels are sampled, which detects a pattern down to half of the noise.
_N_PROBES = 3000

# The significance, in σ, needed to accept a pattern or to prefer a longer period.
_LEAST_SNR = 5.0

# Gains are measured only if at least this many sources reach this S/N in one 2 x 2 cell.
_LEAST_SOURCES, _SOURCE_SNR = 3, 15.0


def remove_mosaic(values: Array, missing: Array | None) -> tuple[int, float]:
    """Remove an image's periodic pattern in place, and return its period and S/N, or zeros.

    Each phase is corrected by an offset and, for a period of 2, a gain. Gaps may be marked with NaN
    instead of in ``missing``.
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
    """Return whether the rows hold a periodic pattern.

    This is a sign test that pixels differ less from those `_COMMON_PERIOD` away than from their
    immediate neighbours, which is not so for a real sky.
    """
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
    """Fit an offset to each phase, for the shortest period that describes the sky.

    Return the period (0 if none is significant), the (period, period) offsets, their S/N as √Δχ²,
    and the standard deviation of one pixel.
    """
    # A running mean over `_COMMON_PERIOD` keeps the sky and its slope, and cancels the pattern.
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
    """Return the (2, 2) relative gains of a sky-subtracted mosaic of period 2.

    A phase's gain is the median, over bright sources, of its flux over the mean of the four phases.
    All are 1 unless one differs from 1 by over 3σ.
    """
    cells = _cells(image, 2)
    # Three of a cell's four pixels must be bright, which excludes hot pixels.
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
