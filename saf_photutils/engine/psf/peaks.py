"""Find peaks of every width, with a wavelet transform that keeps every pixel (à trous).

Level k is the image smoothed k times, and its response is level k + 1 minus level k + 2. That is
matched to a FWHM of about 2^(k + 1) pixels. No step depends on where the image begins.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.spatial import KDTree

from saf_photutils._arrays import Array, lattice, nan_median
from saf_photutils.engine.core.splines import smooth_blocks
from saf_photutils.engine.psf.blocks import cut_out

#: The least FWHM of a star, in pixels. Lower takes hot pixels that leak into their neighbours for
#: stars; higher refuses undersampled cameras.
NARROWEST_STAR = 0.93

#: The least S/N of a peak in the response, which has 80% of a matched filter's. Lower lets noise
#: vote on the PSF; higher leaves faint images without one.
LEAST_SNR = 4.0

#: The S/N from which a peak shows its shape well. With less, noise has shaped those that are seen.
FAIR_SNR = 15.0

#: The most peaks of one level that are kept, and of all levels whose shapes are measured. With
#: fewer, all may be saturated; more only take time.
N_PEAKS = 400

# The levels, of which the last suits a FWHM of 64 pixels. More only find clouds and galaxies.
_N_LEVELS = 6

#: ``place`` is (block, y, x). ``strength`` is the S/N on white noise of unit variance, ``noise``
#: the local σ in that unit, and ``snr`` the significance that follows from the two.
PEAK = np.dtype(
    [("place", int, 3), ("level", int), ("strength", float), ("noise", float), ("snr", float)]
)


@dataclass(frozen=True)
class Transform:
    """The levels of some blocks, and their responses in units of those to white noise."""

    levels: list[Array]
    responses: list[Array]

    @classmethod
    def of(cls, values: Array) -> "Transform":
        """Return the transform of (block, y, x) values. Smoothing averages over what is not NaN."""
        count = int(np.clip(math.log2(min(values.shape[1:]) / 5), 1, _N_LEVELS))
        is_gap = np.isnan(values)
        levels, sums, shares = [values], np.where(is_gap, 0, values), (~is_gap).astype("f4")
        has_gaps = is_gap.any()
        for level in range(count + 1):
            sums, shares = smooth_blocks(sums, 2**level), smooth_blocks(shares, 2**level)
            levels.append(sums / (np.where(shares > 0.25, shares, np.nan) if has_gaps else shares))
        responses = []
        for level in range(count):
            response = levels[level + 1] - levels[level + 2]
            response *= 1 / _white_response(level)
            responses.append(response)
        return cls(levels[:count], responses)


@cache
def _white_response(level: int) -> float:
    """Return the standard deviation of a level's response to white noise of unit variance."""
    narrow, wide = (
        np.maximum(n - np.abs(np.arange(-4 << level, 4 << level)), 0) / n**2
        for n in (2 << level, 4 << level)
    )
    return math.sqrt((narrow @ narrow) ** 2 - 2 * (narrow @ wide) ** 2 + (wide @ wide) ** 2)


def mask_sharp_pixels(values: Array) -> Array:
    """Set hot pixels, cosmic rays and their neighbours to NaN, and return their heights.

    They fall faster along an axis than any star. For a Gaussian, √(left · right) / centre is
    2^(-4 / FWHM²), wherever it lies in the pixel.
    """
    filled = np.nan_to_num(values) if np.isnan(values.sum()) else values
    excess = filled - smooth_blocks(filled, 1)
    places = np.transpose(np.unravel_index(np.flatnonzero(excess > LEAST_SNR), values.shape))
    around = cut_out(values, places, np.array([(-1, 0), (1, 0), (0, -1), (0, 1), (0, 0)]))
    ring = np.sort(cut_out(values, places, 2 * lattice(range(-1, 2), 2)))
    around -= ring[:, [2]]
    # The sides are raised by the local scatter, so that noise and slopes do not make stars sharp.
    margins = 1 + np.nan_to_num(ring[:, [5]] - ring[:, [1]])
    sides, heights = np.maximum(around[:, :4] + margins, 0).reshape(-1, 2, 2), around[:, 4:]
    is_sharp = np.sqrt(sides.prod(axis=2)) < 2 ** (-4 / NARROWEST_STAR**2) * heights
    is_sharp = (is_sharp & (sides.max(axis=2) < heights)).any(axis=1)
    masked = places[is_sharp, np.newaxis] + np.pad(lattice(range(-1, 2), 2), ((0, 0), (1, 0)))
    values[tuple(masked.clip(0, np.subtract(values.shape, 1)).T)] = np.nan
    return np.asarray(heights[is_sharp, 0])


def find_peaks(transform: Transform, *, is_counts: bool) -> Array:
    """Return a `PEAK` for each source, at the level that matches it best, by falling S/N."""
    found, typical = [], math.inf
    for level, response in enumerate(transform.responses):
        step = max(1, math.isqrt(response.size) // 100)
        spread = float(nan_median(np.abs(response[:, ::step, ::step]).ravel())) / 0.6745
        # Sources that fill the image would pass for noise that is redder than any sky.
        typical = float(np.fmax(min(spread, 3.4 * typical), 0 if is_counts else 0.9))
        peaks = _maxima(response, level, LEAST_SNR * max(typical, 0.05))
        # The noise is measured around each peak, so that knots in a cloud or a rim are weak.
        offsets = lattice(range(-6, 7), 2) << level + 1
        around = np.abs(cut_out(response, peaks["place"], offsets, 0.6745 * typical))
        # Pixels beside a gap are often noisy, as on the rim of a mosaic.
        around[np.isnan(around)] = 4 * typical
        peaks["noise"] = np.maximum(np.sort(around)[:, len(offsets) // 2] / 0.6745, typical)
        if is_counts:
            _count_significance(peaks, cut_out(transform.levels[level], peaks["place"], offsets))
        else:
            peaks["snr"] = peaks["strength"] / peaks["noise"]
        found.append(peaks)
    peaks = _dominant(np.concatenate(found))
    return np.asarray(peaks[np.argsort(-peaks["snr"], kind="stable")])


def _count_significance(peaks: Array, around: Array) -> None:
    """Set the noise to at least Poisson's, and the S/N to the root of the counts' deviance."""
    areas = 4.0 ** peaks["level"]
    sky = (np.nansum(around, axis=1) + 1 / areas) / np.maximum(np.isfinite(around).sum(axis=1), 1)
    peaks["noise"] = np.maximum(peaks["noise"], np.sqrt(np.abs(sky)))
    # The filter's effective area is 6 · 4^level pixels.
    expected = 6 * areas * peaks["noise"] ** 2
    counts = expected + peaks["strength"] * np.sqrt(6 * areas)
    peaks["snr"] = np.sqrt(2 * (counts * np.log(counts / expected) - counts + expected))


def _maxima(response: Array, level: int, least: float) -> Array:
    """Return the strongest maxima of a level's response, with no noise or S/N yet."""
    above, width = np.flatnonzero(response > least), response.shape[2]
    values = response.take(above)
    for step in (1, width, width - 1, width + 1):
        before, after = (response.take(above + s, mode="clip") for s in (-step, step))
        is_peak = ~(before >= values) & ~(after > values)
        above, values = above[is_peak], values[is_peak]
    kept = np.argsort(-values, kind="stable")[: 3 * N_PEAKS]
    peaks = np.zeros(len(kept), PEAK)
    peaks["place"] = np.transpose(np.unravel_index(above[kept], response.shape))
    peaks["level"], peaks["strength"] = level, values[kept]
    return peaks


def _dominant(peaks: Array) -> Array:
    """Return the peaks that are not part of one at another level.

    A narrow peak is part of a stronger wide one that is within two levels of it, or that is itself
    highly significant. So a defocused ring is one peak, and a star on a cloud keeps its own.
    """
    levels, strengths, snr = peaks["level"], peaks["strength"], peaks["snr"]
    points, is_kept = spaced(peaks), np.ones(len(peaks), bool)
    for level in np.unique(levels[levels > 0]).tolist():
        wide, narrow = np.flatnonzero(levels == level), np.flatnonzero(levels < level)
        # The response of a coarse level is rough on the scale of a pixel, and has several maxima.
        pairs = KDTree(points[wide]).query_pairs(2**level, output_type="ndarray")
        is_kept[wide[pairs[:, 1]]] = False
        wide, reach = wide[is_kept[wide]], 2.1 * 2**level
        distances, nearest = KDTree(points[wide]).query(points[narrow], distance_upper_bound=reach)
        is_near = np.isfinite(distances)
        narrow, wide = narrow[is_near], wide[np.asarray(nearest)[is_near]]
        is_kept[wide[strengths[narrow] >= strengths[wide]]] = False
        is_part = (levels[narrow] >= level - 2) | (snr[wide] ** 2 > LEAST_SNR * snr[narrow])
        is_kept[narrow[is_kept[wide] & is_part]] = False
    return np.asarray(peaks[is_kept])


def spaced(records: Array) -> Array:
    """Return the records' places as points for a k-d tree, with the blocks far apart."""
    return np.asarray(records["place"] * (1e6, 1, 1))
