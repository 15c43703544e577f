"""Find peaks of every width in blocks of an image, with a pyramid of differences of Gaussians."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from saf_photutils._arrays import Array

#: ``place`` is (block, y, x) in the pixels of the pyramid's ``level``. ``snr`` uses the level's
#: measured noise, and ``match`` is the S/N that the peak would have on white noise.
_PEAK = np.dtype([("place", int, 3), ("level", int), ("match", float), ("snr", float)])

# Each level of the pyramid has pixels twice as wide as the last, and is matched to this FWHM in its
# own pixels. There are at most this many levels, each at least this many pixels on a side.
LEVEL_FWHM, _MOST_LEVELS, _LEAST_SIDE = 2.1, 6, 10

# The standard deviation of a level's difference of Gaussians on unit white noise, times 2^level:
# for level 0, and for the others, whose noise the smoothing has correlated.
WHITE_RESPONSE = (0.235, 0.26)

# A level's noise is capped at this multiple of the previous level's, the ratio for P(q) ∝ q^-3.5.
_REDDEST = 1.7

# The least S/N of a peak in the difference of Gaussians, which gives 80% of a matched filter's S/N.
_LEAST_SNR = 3.8

# The most peaks of one level that are compared. More only take time.
_MOST_IN_LEVEL = 1500


@dataclass(frozen=True)
class Level:
    """The blocks at one resolution, and their difference of Gaussians (``response``)."""

    image: Array
    response: Array
    #: The robust standard deviation of the response in each block.
    noise: Array


def strongest_peaks(levels: list[Level], signs: tuple[int, ...]) -> tuple[Array, int]:
    """Return the peaks of the sign with the greater Σ (S/N)², by falling S/N, and that sign."""
    found = {sign: _dominant(_peaks(levels, sign)) for sign in sorted(signs, reverse=True)}
    # A source has several sidelobes of the other sign, so compare Σ (S/N)² and not the counts.
    sign = max(found, key=lambda sign: np.square(found[sign]["snr"]).sum())
    return found[sign][np.argsort(-found[sign]["snr"], kind="stable")], sign


def _smoothed(values: Array, step: int) -> Array:
    """Return blocks convolved along y and x with (1, 2, 1) / 4, whose taps are ``step`` apart."""
    for axis in (1, 2):
        along = values.swapaxes(0, axis)
        values = along + along
        values[step:] += along[:-step]
        values[:step] += along[:step]
        values[:-step] += along[step:]
        values[-step:] += along[-step:]
        values = values.swapaxes(0, axis)
    values *= 1 / 16
    return values


def pyramid(image: Array) -> list[Level]:
    """Return the levels for (block, y, x) values that have NaN in their gaps."""
    levels: list[Level] = []
    while len(levels) < _MOST_LEVELS and min(image.shape[1:]) >= (_LEAST_SIDE if levels else 3):
        if np.isnan(image.sum()):
            present = (~np.isnan(image)).astype(np.float32)
            sums, shares = _smoothed(np.nan_to_num(image), 1), _smoothed(present, 1)
            narrow = sums / np.where(shares > 0.5, shares, np.nan)
            response = narrow - _smoothed(sums, 2) / (_smoothed(shares, 2) + 1e-9)
        else:
            narrow = _smoothed(image, 1)
            response = narrow - _smoothed(narrow, 2)
        step = max(1, round(math.sqrt(response[0].size / 2000)))
        samples = np.sort(np.abs(response[:, ::step, ::step]).reshape(len(image), -1))
        middles = np.count_nonzero(~np.isnan(samples), axis=1) // 2
        noise = samples[np.arange(len(image)), middles] / 0.6745
        if levels:
            # Where wide stars fill the image, they would inflate the noise and go undetected.
            noise = np.minimum(noise, _REDDEST * levels[-1].noise)
        levels.append(Level(image, response, np.fmax(noise, 0.9 * _white(len(levels)))))
        image = np.ascontiguousarray(narrow[:, ::2, ::2])
    return levels


def _white(level: int) -> float:
    """Return the standard deviation of a level's response to white noise of unit variance."""
    return float(WHITE_RESPONSE[level > 0] / 2**level)


def _peaks(levels: list[Level], sign: int) -> Array:
    found = [np.empty(0, _PEAK)]
    for number, level in enumerate(levels):
        cuts = (sign * _LEAST_SNR * level.noise).astype(np.float32).reshape(-1, 1, 1)
        above = np.flatnonzero(level.response > cuts if sign > 0 else level.response < cuts)
        values, width = sign * level.response.take(above), level.response.shape[2]
        for step in (1, width, width - 1, width + 1):
            before, after = (
                sign * level.response.take(above + s, mode="clip") for s in (-step, step)
            )
            is_peak = ~(before >= values) & ~(after > values)
            above, values = above[is_peak], values[is_peak]
        kept = np.argsort(-values, kind="stable")[:_MOST_IN_LEVEL]
        peaks = np.empty(len(kept), _PEAK)
        peaks["place"] = np.transpose(np.unravel_index(above[kept], level.response.shape))
        peaks["level"], peaks["match"] = number, values[kept] / _white(number)
        peaks["snr"] = values[kept] / level.noise[peaks["place"][:, 0]]
        found.append(peaks)
    return np.concatenate(found)


def _dominant(peaks: Array) -> Array:
    """Return the peaks that overlap no peak of another level with a higher ``match``.

    So a defocused ring is kept as one wide peak, and not as several narrow ones.
    """
    points = (
        peaks["place"] * np.c_[np.full(len(peaks), 1e6), 2.0 ** peaks["level"][:, None] * [1, 1]]
    )
    is_kept = np.ones(len(peaks), bool)
    for level in np.unique(peaks["level"])[1:].tolist():
        wide, narrow = (
            np.flatnonzero(peaks["level"] == level),
            np.flatnonzero(peaks["level"] < level),
        )
        reach = LEVEL_FWHM * 2**level
        distances, nearest = KDTree(points[wide]).query(points[narrow], distance_upper_bound=reach)
        is_near = np.isfinite(distances)
        narrow, wide = narrow[is_near], wide[np.asarray(nearest)[is_near]]
        is_kept[wide[peaks["match"][narrow] >= peaks["match"][wide]]] = False
        is_kept[narrow[is_kept[wide]]] = False
    return np.asarray(peaks[is_kept])
