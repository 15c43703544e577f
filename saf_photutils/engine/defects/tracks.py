"""Trace a candidate line, and distinguish it from a galaxy, a filament or a chain of stars."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from saf_photutils._arrays import Array, in_parts, nan_median, scatter
from saf_photutils.engine import tuning

# Distances from a line, in FWHM. The sky is measured on both sides from half of the first out to
# the second, and its zero point is set at the first.
_FLANKS = (2.2, 5.0)

# A track is refitted at most this many times, and may triple in length each time.
_MOST_STEPS = 12

# A line shorter than this many FWHM could be an edge-on galaxy, and so must end abruptly.
_LONGEST_GALAXY = 25.0

# From this length in FWHM, a line may curve, vary and cross gaps.
LONG_LINE = 50.0


@dataclass(frozen=True)
class Track:
    """The path x(y) of a line, from row ``first`` to row ``last``.

    A line that runs closer to the x axis is traced in the transposed image. ``sign`` is 1 for a
    bright line and -1 for a dark one.
    """

    #: The coefficients of x(y), the highest power first.
    path: Array
    first: int
    last: int
    sign: float

    @property
    def cosine(self) -> float:
        """The cosine of the angle to the y axis, at the track's middle."""
        return 1 / math.hypot(1, np.polyval(np.polyder(self.path), (self.first + self.last) / 2))

    @property
    def length(self) -> float:
        """Its length in pixels."""
        return (self.last - self.first + 1) / self.cosine


@dataclass(frozen=True)
class Strip:
    """The pixels along a track, of shape (row, offset), minus the sky and times its ``sign``."""

    rows: Array
    columns: Array
    #: Each pixel's signed perpendicular distance from the track.
    distances: Array
    values: Array

    @classmethod
    def along(cls, image: Array, track: Track, fwhm: float, beyond: int) -> "Strip":
        """Return the strip from ``beyond`` rows before a track to as many after it."""
        rows = np.arange(max(track.first - beyond, 0), min(track.last + beyond + 1, len(image)))
        centres, cosine = np.polyval(track.path, rows), track.cosine
        inner, outer = (math.ceil(flank * fwhm / cosine) for flank in _FLANKS)
        offsets = np.arange(-outer, outer + 1)
        columns = np.rint(centres).astype(int)[:, np.newaxis] + offsets
        inside = columns.clip(0, image.shape[1] - 1)
        values = np.where(
            inside == columns, track.sign * image[rows[:, np.newaxis], inside], np.nan
        )
        # Stars only add light, so a low quantile follows the sky. Its bias is subtracted below.
        flanks = np.sort(track.sign * values[:, np.abs(offsets) > inner / 2], axis=1)
        ranks = np.count_nonzero(np.isfinite(flanks), axis=1) // 7
        sky = np.nan_to_num(flanks[np.arange(len(rows)), ranks])
        sky = track.sign * ndimage.median_filter(sky, int(2 * fwhm) | 1)
        distances = (columns - centres[:, np.newaxis]) * cosine
        values = values - sky[:, np.newaxis]
        beside = values[(rows >= track.first) & (rows <= track.last)]
        beside = beside[:, np.abs(np.abs(offsets) - inner) <= max(fwhm / 2, 1)]
        return cls(rows, columns, distances, values - np.nan_to_num(nan_median(beside.ravel())))

    def amplitudes(self, fwhm: float, shift: float = 0.0) -> tuple[Array, Array]:
        """Return each row's Gaussian amplitude, Σ w·v / Σ w², and first moment, Σ w·v·d / Σ w².

        Here v is the pixel's value, d is its distance from the track minus ``shift``, and w is a
        Gaussian in d of this ``fwhm``. Both are NaN where over half of Σ w² is on missing pixels.
        """
        offsets = self.distances - shift
        weights = np.exp(-2.77 * np.square(offsets / fwhm))
        is_there = np.isfinite(self.values)
        light = np.where(is_there, self.values, 0) * weights
        norms = np.sum(is_there * weights**2, axis=1)
        norms[norms < 0.5 * np.sum(weights**2, axis=1)] = np.nan
        return light.sum(axis=1) / norms, np.sum(light * offsets, axis=1) / norms

    def on(self, track: Track) -> Array:
        """Return a mask of the strip's rows that lie between a track's ends."""
        return np.asarray((self.rows >= track.first) & (self.rows <= track.last))


def followed(image: Array, track: Track, fwhm: float) -> Track | None:
    """Return a track recentred on its line and extended to its ends, or `None` if it is lost."""
    for step in range(_MOST_STEPS):
        beyond = max(track.last - track.first, int(4 * fwhm)) * (step > 0)
        strip = Strip.along(image, track, fwhm, beyond)
        heights, moments = strip.amplitudes(fwhm * (1.6 if step < 2 else 1))
        if step == 0:
            track = _brightest_part(strip, track, heights, fwhm)
        on = strip.on(track) & np.isfinite(heights)
        if on.sum() < max(2 * fwhm, 6):
            return None
        height, noise = float(nan_median(heights[on])), scatter(np.diff(heights[on])) / math.sqrt(2)
        snr = height * math.sqrt(on.sum()) / (1.25 * noise + 1e-30)
        if not snr > 0.6 * tuning.HINT_SNR:
            return None
        count = int(np.clip(min(on.sum() / (2 * fwhm), (snr / 4) ** 2), 2, 16))
        rows, moments = in_parts(np.array([strip.rows[on], moments[on]]), count)
        # A windowed centroid recovers 50% to 100% of the true offset, hence the factor 1.4.
        shifts = 1.4 * moments / (height * track.cosine)
        order = 2 if count >= 8 and track.length > LONG_LINE * fwhm and snr > 50 else 1
        change = _robust_polynomial(rows, shifts.clip(-fwhm, fwhm), order)
        first, last = _extent(strip, track, heights, (height, noise), fwhm)
        is_settled = step > 1 and abs(first - track.first) + abs(last - track.last) <= 2
        track = replace(track, path=np.polyadd(track.path, change), first=first, last=last)
        if track.cosine < 0.5:
            return None
        if is_settled and np.abs(np.polyval(change, [first, last])).max() < 0.02 + 2 * fwhm / snr:
            break
    return track


def _brightest_part(strip: Strip, track: Track, heights: Array, fwhm: float) -> Track:
    """Return a long track cut down to the rows in which the line has over half of its height."""
    window = int(8 * fwhm) | 1
    if len(heights) < 3 * window:
        return track
    smooth = ndimage.median_filter(np.nan_to_num(heights), window)
    height = np.quantile(smooth, 0.85)
    totals = np.concatenate([[0.0], np.cumsum(np.minimum(smooth, height) - height / 2)])
    last = max(int((totals - np.minimum.accumulate(totals)).argmax()), 1)
    return replace(track, first=strip.rows[totals[:last].argmin()], last=strip.rows[last - 1])


def _robust_polynomial(rows: Array, shifts: Array, order: int) -> Array:
    """Fit a polynomial to ``shifts`` against ``rows``, with outliers down-weighted."""
    # Up to order 2, the Vandermonde matrix needs no scaling in double precision.
    weights, terms = np.ones(len(rows)), np.vander(rows.astype(float), order + 1)
    for _ in range(1 + 2 * (len(rows) > 3)):
        solution = np.linalg.lstsq(terms * weights[:, None], shifts * weights, rcond=None)[0]
        misses = np.abs(terms @ solution - shifts)
        weights = 1 / np.hypot(1, misses / (2 * nan_median(misses) + 1e-9))
    return np.asarray(solution)


def _extent(
    strip: Strip, track: Track, heights: Array, level: tuple[float, float], fwhm: float
) -> tuple[int, int]:
    """Return the first and last row of a line, by maximum likelihood.

    ``heights`` holds each row's amplitude, and ``level`` the line's height and the amplitudes'
    noise. The log-likelihood ratio is proportional to Σ (heights - height / 2), here clipped.
    """
    height, noise = level
    limit = height / 2 + 1.5 * noise
    gains = np.nan_to_num(heights - height / 2, nan=-1e-3 * height).clip(-limit, limit)
    # A row with a star on it is no evidence for or against the line.
    gains[heights > 2 * height + 3 * noise] = 0
    totals = np.concatenate([[0.0], np.cumsum(gains)])
    if track.length > LONG_LINE * fwhm / 2:
        # Prior: a long line is far more likely to run off the data than to end just short of that.
        bonus = 2 * fwhm * height + 8 * noise**2 / height
        known = np.flatnonzero(np.isfinite(heights))
        totals[known[0]] -= bonus * (track.first - strip.rows[known[0]] < track.last - track.first)
        totals[known[-1] + 1] += bonus * (
            strip.rows[known[-1]] - track.last < track.last - track.first
        )
    middle = int(np.searchsorted(strip.rows, (track.first + track.last) // 2))
    first, last = totals[: middle + 1].argmin(), middle + totals[middle + 1 :].argmax()
    return int(strip.rows[first]), int(strip.rows[last])


def line_snr(strip: Strip, track: Track, fwhm: float) -> float:
    """Return a line's S/N against parallel tracks, or 0 if it is faint, uneven or galaxy-like."""
    on, heights = strip.on(track), strip.amplitudes(fwhm)[0]
    own = heights[on & np.isfinite(heights)]
    is_short = track.length < LONG_LINE * fwhm
    if len(own) < max(6, is_short * 0.85 * on.sum()):
        return 0.0
    beside = np.array([strip.amplitudes(fwhm, k * fwhm)[0][on] for k in (-4, -3, -2, 2, 3, 4)])
    if is_short and np.isnan(beside[2:4]).mean() > 0.25:
        return 0.0
    height, levels = float(np.median(own)), np.nan_to_num(nan_median(beside))
    # The scatter between segments of the parallel tracks gives an error that includes correlated
    # noise, such as stripes and clouds.
    count = int(np.clip(len(own) / (4 * fwhm), 1, 6))
    error = scatter(np.diff(in_parts(beside, count), axis=0).ravel()) / math.sqrt(2 * count)
    error = np.fmax(error, 1.25 * scatter(beside.ravel()) / math.sqrt(len(own))) + 1e-30
    # Take the median of each side's three tracks: another line raises only one of them, but a step
    # or a wide filament raises all three.
    sides = np.median(levels.reshape(2, 3), axis=1)
    snr = (height - sides.max(initial=0)) / error
    if not snr > tuning.LINE_SNR or np.abs(sides).max() > 0.4 * height + 3 * error:
        return 0.0
    count = int(np.clip(min(len(own) / (0.7 * fwhm * track.cosine), (snr / 4) ** 2), 2, len(own)))
    dim, bright = np.quantile(in_parts(own, count), [0.15, 0.75]) / height
    if dim < 0.5 or (is_short and bright > 1.6):
        return 0.0
    if track.length < _LONGEST_GALAXY * fwhm:
        drop = _drop_at_ends(strip, track, heights / height, fwhm)
        if drop < tuning.ABRUPT_END + 4 / snr:
            return 0.0
    return float(snr)


def _drop_at_ends(strip: Strip, track: Track, shares: Array, fwhm: float) -> float:
    """Return the mean drop in brightness across a line's ends, or infinity if neither has data.

    ``shares`` is each row's amplitude over the line's median amplitude.
    """
    gap, span = 0.5 * fwhm * track.cosine, max(0.2 * (track.last - track.first), 2)
    drops = []
    for outwards in (track.first - 0.5 - strip.rows, strip.rows - track.last - 0.5):
        inner, outer = (np.abs(sign * outwards - gap - span / 2) <= span / 2 for sign in (-1, 1))
        within, without = (float(nan_median(shares[rows])) for rows in (inner, outer))
        # A star on an end hides how the line ends.
        drops.append(0.5 if within > 1.4 else within - without)
    return float(np.nanmean(drops)) if np.isfinite(drops).any() else math.inf
