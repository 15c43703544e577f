"""The peaks of every width in some blocks, from a pyramid of differences of Gaussians."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from saf_photutils._arrays import Array

#: ``place`` is the block and the pixel in the level, and ``match`` the S/N on white noise.
_PEAK = np.dtype([("place", int, 3), ("level", int), ("match", float), ("snr", float)])

# Each level of the pyramid has pixels twice as wide as the last, and suits this FWHM in them. There
# are at most this many levels, each of at least this side.
LEVEL_FWHM, _MOST_LEVELS, _LEAST_SIDE = 2.1, 6, 10

# What white noise of unit variance gives in a level's difference of Gaussians, times the side of
# its pixels: in the first level, and in the others, whose noise is correlated.
WHITE_RESPONSE = (0.235, 0.26)

# A level's noise is at most this times the last one's, as it is for a power that falls as q^-3.5.
_REDDEST = 1.7

# Peaks are listed from this S/N in that difference, which has 80% of a matched filter's.
_LEAST_SNR = 3.8

# The most peaks of one level that are compared. More only take time.
_MOST_IN_LEVEL = 1500


@dataclass(frozen=True)
class Level:
    """The blocks at one resolution, and their difference of Gaussians."""

    image: Array
    response: Array
    #: Each block's deviation of the response.
    noise: Array


def strongest_peaks(levels: list[Level], signs: tuple[int, ...]) -> tuple[Array, int]:
    """Return the peaks of the stronger sign, from the strongest down, and that sign."""
    found = {sign: _dominant(_peaks(levels, sign)) for sign in sorted(signs, reverse=True)}
    # A source's sidelobes are several, but are far weaker than it is.
    sign = max(found, key=lambda sign: np.square(found[sign]["snr"]).sum())
    return found[sign][np.argsort(-found[sign]["snr"], kind="stable")], sign


def _smoothed(values: Array, step: int) -> Array:
    """Return blocks under the weights (1, 2, 1) / 4, that far apart along both axes."""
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
            # Where wide stars fill the image, their own scatter would hide them.
            noise = np.minimum(noise, _REDDEST * levels[-1].noise)
        levels.append(Level(image, response, np.fmax(noise, 0.9 * _white(len(levels)))))
        image = np.ascontiguousarray(narrow[:, ::2, ::2])
    return levels


def _white(level: int) -> float:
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
    """Return the peaks that overlap no better match of another width, as a ring's parts do."""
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
