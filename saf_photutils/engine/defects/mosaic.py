"""Remove a pattern that repeats every few pixels, such as a raw camera frame's colour mosaic.

A pixel's *phase* is its position in the square that repeats.
"""

import math

import numpy as np
from scipy import ndimage

from saf_photutils._arrays import Array, nan_median
from saf_photutils.engine.defects.robust import (
    CONFIRMATION_SNR,
    DETECTION_SNR,
    MODEL_ERROR,
    N_SAMPLES,
    robust_mean,
)

# The periods that are tried are the divisors of this. A lower one misses the patterns of some
# cameras; a higher one has too few pixels in each phase of a small image.
_COMMON_PERIOD = 12


def remove_mosaic(image: Array, missing: Array | None) -> tuple[int, float]:
    """Remove an image's periodic pattern in place, and return its period and S/N, or zeros.

    Each phase is corrected by an offset and, for a period of 2, a gain. Gaps may be marked with NaN
    instead of in ``missing``.
    """
    if image.ndim != 2 or min(image.shape) < 3 * _COMMON_PERIOD:
        return 0, 0.0
    if not (_repeats(image) or _repeats(image.T)):
        return 0, 0.0
    values = image.astype(np.float32) if missing is None else np.where(missing, np.nan, image)
    offsets, snr, noise = _offsets(values)
    if not snr:
        return 0, 0.0
    values -= _tiled(offsets, values.shape)
    if len(offsets) == 2:
        # The gains apply to the light above the local sky, whose offsets are now gone.
        sky = nan_median(values[::3, ::3].ravel())
        values = sky + (values - sky) / _tiled(_gains(values - sky, noise), values.shape)
    np.copyto(image, values, casting="unsafe", where=np.isfinite(values))
    return len(offsets), snr


def _repeats(image: Array) -> bool:
    """Return whether pixels differ less from those a period away than from their neighbours.

    That is never so for the sky, and a sign test shows it.
    """
    rows = image[:: image.size // N_SAMPLES | 1]
    slope = np.nan_to_num(
        nan_median((rows[:, _COMMON_PERIOD:] - rows[:, :-_COMMON_PERIOD]).ravel())
    )
    own = rows[:, :-_COMMON_PERIOD]
    near = np.abs(rows[:, 1 : 1 - _COMMON_PERIOD] - own - slope / _COMMON_PERIOD)
    far = np.abs(rows[:, _COMMON_PERIOD:] - own - slope)
    balance = np.count_nonzero(near > far) - np.count_nonzero(near < far)
    return bool(balance > DETECTION_SNR * math.sqrt(near.size))


def _by_phase(image: Array, period: int) -> Array:
    """Return the whole squares as (row, column, phase)."""
    rows, columns = (size // period for size in image.shape)
    squares = image[: rows * period, : columns * period].reshape(rows, period, columns, period)
    return squares.swapaxes(1, 2).reshape(rows, columns, -1)


def _tiled(pattern: Array, shape: tuple[int, ...]) -> Array:
    counts = [math.ceil(size / len(pattern)) for size in shape]
    return np.tile(pattern.astype(np.float32), counts)[: shape[0], : shape[1]]


def _offsets(image: Array) -> tuple[Array, float, float]:
    """Fit an offset to each phase, for the shortest period that describes the sky.

    Return the square of offsets, their S/N as √Δχ² (0 if not significant), and a pixel's σ.
    """
    squares = _by_phase(image, _COMMON_PERIOD)
    levels = nan_median(squares)
    # The sky's slope would look like a sawtooth pattern.
    slopes = [np.nan_to_num(nan_median(np.diff(levels, axis=axis).ravel())) for axis in (0, 1)]
    ramp = slopes @ np.indices((_COMMON_PERIOD,) * 2).reshape(2, -1) / _COMMON_PERIOD
    squares = (squares - levels[..., np.newaxis]).reshape(levels.size, -1)
    phases, errors = robust_mean(squares.T, 0)
    phases = np.nan_to_num(phases - ramp - nan_median(phases - ramp))
    phases = (phases - phases.mean()).reshape(_COMMON_PERIOD, -1)
    error = float(np.fmax(nan_median(errors), np.finfo(np.float32).eps))
    offsets, best = np.zeros((1, 1)), 0.0
    for period in range(2, _COMMON_PERIOD):
        if _COMMON_PERIOD % period == 0:
            pattern = _by_phase(phases, period).mean(axis=(0, 1)).reshape(period, period)
            chi2 = np.mean(pattern**2) * phases.size / error**2
            # This is what chance gives to so many offsets, or the errors of a shorter period's.
            chance = period**2 + DETECTION_SNR * (period * 2**0.5 + DETECTION_SNR)
            if chi2 > (1 + MODEL_ERROR) * best + chance:
                offsets, best = pattern, chi2
    return offsets, math.sqrt(best), error * math.sqrt(levels.size)


def _gains(image: Array, noise: float) -> Array:
    """Return the (2, 2) relative gains of a sky-subtracted mosaic of period 2.

    A phase's gain is the median, over bright sources, of its flux over the mean of the four phases.
    All are 1 unless one differs significantly from that.
    """
    squares = np.nan_to_num(_by_phase(image, 2))
    # Three of a square's four pixels must be bright, which excludes hot pixels.
    is_lit = np.count_nonzero(squares > DETECTION_SNR * noise, axis=2) > 2
    labels = ndimage.label(ndimage.maximum_filter(is_lit, 5))[0].ravel()
    fluxes = np.transpose([np.bincount(labels, squares[..., i].ravel()) for i in range(4)])[1:]
    fluxes = fluxes[(fluxes > 0).all(axis=1)]
    if len(fluxes) < 3:
        return np.ones((2, 2))
    gains, errors = robust_mean((fluxes / fluxes.mean(axis=1, keepdims=True)).T, 0)
    is_real = np.any(np.abs(gains - 1) > CONFIRMATION_SNR * errors)
    return np.asarray(gains / gains.mean()).reshape(2, 2) if is_real else np.ones((2, 2))
