"""Trace a candidate trail, and tell it from a galaxy, a filament or a chain of stars."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from saf_photutils._arrays import Array, in_parts, nan_median, scatter
from saf_photutils.engine.defects.robust import (
    CONFIRMATION_SNR,
    DETECTION_SNR,
    MAX_ITERATIONS,
    strongest_run,
)

# A trail is at most this many FWHM wide, and the sky is measured from there to twice as far. Wider
# takes galaxies and filaments; narrower leaves the trails of satellites, which are out of focus.
WIDEST_TRAIL = 2.2

# A streak is at least this many times as long as its own width and the FWHM. Shorter takes close
# pairs and galaxies; longer leaves streaks that give a row of false sources.
MIN_LENGTH = 4.0

# From this length in FWHM a line is hardly a galaxy, and so may curve and vary. Shorter takes
# large edge-on galaxies; longer leaves such trails in small images.
LONG_LINE = 50.0

# A shorter line must drop by this fraction of its brightness at its ends. Lower takes galaxies,
# which drop by up to a half; higher leaves faint streaks.
_ABRUPT_END = 0.6


@dataclass(frozen=True)
class Track:
    """The path x(y) of a line, from row ``first`` to row ``last``.

    A line that runs closer to the x axis is traced in the transposed image.
    """

    #: The coefficients of x(y), the highest power first.
    path: Array
    first: int
    last: int

    @property
    def slope(self) -> float:
        """The derivative dx/dy at the track's middle."""
        return float(self.path[0] * (self.first + self.last) + self.path[1])

    @property
    def cosine(self) -> float:
        """The cosine of the angle to the y axis."""
        return 1 / math.hypot(1, self.slope)

    @property
    def length(self) -> float:
        """Its length in pixels."""
        return (self.last - self.first + 1) / self.cosine

    @property
    def span(self) -> Array:
        """The vector from its first end to its last."""
        return np.asarray((self.last - self.first) * np.array([1, self.slope]))

    def covers(self, rows: Array) -> Array:
        """Return which ``rows`` lie between the track's ends."""
        return np.asarray((rows >= self.first) & (rows <= self.last))


@dataclass(frozen=True)
class Strip:
    """The pixels along a track, of shape (row, offset), less the sky beside it."""

    rows: Array
    columns: Array
    #: Each pixel's signed perpendicular distance from the track.
    distances: Array
    values: Array

    @classmethod
    def along(cls, image: Array, track: Track, fwhm: float, beyond: int) -> "Strip":
        """Return the strip from ``beyond`` rows before a track to as many after it."""
        rows = np.arange(max(track.first - beyond, 0), min(track.last + beyond + 1, len(image)))
        centres, inner = np.polyval(track.path, rows), math.ceil(WIDEST_TRAIL * fwhm / track.cosine)
        columns = np.rint(centres).astype(int)[:, np.newaxis] + np.arange(-2 * inner, 2 * inner + 1)
        inside = columns.clip(0, image.shape[1] - 1)
        values = np.where(inside == columns, image[rows[:, np.newaxis], inside], np.nan)
        left, right = nan_median(np.stack([values[:, :inner], values[:, -inner:]]))
        # Stars only add light, so the lower side follows the sky, once a slope is allowed for.
        tilt = np.nan_to_num(nan_median(right - left)) / 2
        values -= tilt * np.linspace(-4 / 3, 4 / 3, values.shape[1])
        sky = np.nan_to_num(np.fmin(left + tilt, right - tilt))
        sky = ndimage.median_filter(sky, 2 * inner + 1, mode="nearest")[:, np.newaxis]
        # The lower side is biased, so the pixels nearest to the line set the zero point.
        nearest = values[:, [inner - 1, inner, -inner - 1, -inner]] - sky
        sky += np.nan_to_num(nan_median(nearest.ravel()))
        distances = (columns - centres[:, np.newaxis]) * track.cosine
        return cls(rows, columns, distances, values - sky)

    def amplitudes(self, fwhm: float, shift: float = 0.0) -> tuple[Array, Array]:
        """Return each row's Gaussian amplitude, Σ w·v / Σ w², and first moment, Σ w·v·d / Σ w².

        Here v is the pixel's value, d is its distance from the track minus ``shift``, and w is a
        Gaussian in d of this ``fwhm``. Both are NaN where over half of Σ w² is on missing pixels.
        """
        offsets = (self.distances - shift).astype(np.float32)
        weights = np.exp2(np.maximum(-np.square(offsets * np.float32(2 / fwhm)), -40))
        is_there, squares = np.isfinite(self.values), np.square(weights)
        light = np.where(is_there, self.values, 0) * weights
        norms = np.sum(is_there * squares, axis=1)
        norms[norms <= squares.sum(axis=1) / 2] = np.nan
        return light.sum(axis=1) / norms, np.sum(light * offsets, axis=1) / norms


def traced(image: Array, track: Track, fwhm: float, noise: float) -> Track | None:
    """Return a track recentred on its line and extended to its ends, or `None` if it is lost."""
    for step in range(MAX_ITERATIONS):
        strip = Strip.along(image, track, fwhm, (track.last - track.first) * (step > 0))
        # A wider window draws in a track that starts beside its line.
        heights, moments = strip.amplitudes(fwhm * (1.5 if step < 2 else 1))
        on = track.covers(strip.rows) & np.isfinite(heights)
        if on.sum() < 2 * max(fwhm, 3):
            return None
        height = float(nan_median(heights[on]))
        error = max(scatter(np.diff(heights[on])) / 2**0.5, noise / fwhm**0.5)
        snr = height * math.sqrt(on.sum()) / error
        if snr < DETECTION_SNR:
            return None
        if step == 2 and not _is_even(heights[on], 2 * error, track, fwhm):
            break
        count = _count_parts(snr, on.sum() / (2 * fwhm))
        rows, moments = in_parts(np.array([strip.rows[on], moments[on]]), count)
        # A windowed centroid recovers between half and all of the true offset.
        shifts = (1.5 * moments / (height * track.cosine)).clip(-fwhm, fwhm)
        order = 2 if count > LONG_LINE / 4 and snr > LONG_LINE else 1
        change = _robust_polynomial(rows, shifts, order)
        first, last = _ends(strip.rows, heights / height, error / height)
        is_settled = step > 1 and abs(first - track.first) + abs(last - track.last) <= 2
        track = replace(track, path=track.path + change, first=first, last=last)
        if track.cosine < 1 / 2 or (step > 0 and track.length < MIN_LENGTH * fwhm * 3 / 4):
            return None
        if is_settled and np.abs(np.polyval(change, [first, last])).max() < 2 * fwhm / min(
            snr, 300
        ):
            break
    return track


def _count_parts(snr: float, most: float) -> int:
    """Return into how many parts, up to ``most``, a line can be cut so that each is significant."""
    return max(int(min(most, (snr / DETECTION_SNR) ** 2)), 2)


def _robust_polynomial(rows: Array, shifts: Array, order: int) -> Array:
    """Return the three coefficients of a fit to ``shifts``, which stars on the line do not pull."""
    weights, terms = np.ones(len(rows)), np.vander(rows, order + 1)
    for _ in range(3):
        solution = np.linalg.lstsq(terms * weights[:, None], shifts * weights, rcond=None)[0]
        misses = np.abs(terms @ solution - shifts)
        weights = 1 / np.hypot(1, misses / (2 * nan_median(misses) + np.finfo(float).eps))
    return np.pad(solution, (2 - order, 0))


def _ends(rows: Array, shares: Array, noise: float) -> tuple[int, int]:
    """Return the first and last of a line's ``rows``, by maximum likelihood.

    ``shares`` is each row's amplitude over the line's, and ``noise`` is its error. The
    log-likelihood ratio is Σ (shares - 1/2) / noise².
    """
    gains = (shares - 1 / 2).clip(-1 / 2 - 2 * noise, 1 / 2 + 2 * noise)
    # A row with a star on it counts a little against the line, so that it ends before such a star.
    gains[shares > 2 + CONFIRMATION_SNR * noise] = -1 / 4
    run = strongest_run(gains)
    return int(rows[run.start]), int(rows[max(run.stop - 1, 0)])


def _is_even(heights: Array, noise: float, track: Track, fwhm: float) -> bool:
    """Return whether most of a line has about its median brightness, unlike a chain of stars.

    ``noise`` is the error of one of the ``heights``. A long line may vary more.
    """
    height = float(nan_median(heights))
    snr = height * math.sqrt(len(heights)) / noise
    count = _count_parts(snr, min(2 * len(heights) / (fwhm * track.cosine), len(heights)))
    parts = np.sort(in_parts(heights, count)) / height - 1
    if track.length > LONG_LINE * fwhm:
        return bool(
            parts[count // 6] > -1 / 2 and np.quantile(heights, 5 / 6) < 3 / 2 * height + noise
        )
    return bool(max(-parts[count // 6], parts[-1 - count // 4]) < 1 / 6 + 2 * count**0.5 / snr)


def trail_snr(strip: Strip, track: Track, fwhm: float, noise: float) -> float:
    """Return a line's S/N against parallel tracks, or 0 if it is faint, uneven or galaxy-like."""
    on, heights = track.covers(strip.rows), strip.amplitudes(fwhm)[0]
    own, is_long = heights[on & np.isfinite(heights)], track.length > LONG_LINE * fwhm
    if len(own) < (LONG_LINE * fwhm / 4 if is_long else on.sum() * 3 / 4):
        return 0.0
    if not (nan_median(own) > 0 and _is_even(own, noise, track, fwhm)):
        return 0.0
    beside = np.array([strip.amplitudes(fwhm, k * fwhm)[0][on] for k in (-4, -3, -2, 2, 3, 4)])
    if np.isnan(beside[2:4]).mean() > 1 / 4 + is_long / 2:
        return 0.0
    error = np.fmax(scatter(beside.ravel()), noise / fwhm**0.5) * math.sqrt(math.pi / 2 / len(own))
    # Another line raises one of a side's three tracks, but a step or a filament raises them all.
    sides = np.median(np.nan_to_num(nan_median(beside)).reshape(2, 3), axis=1)
    height = float(nan_median(own))
    snr = float((height - sides.max(initial=0)) / error)
    if not snr > DETECTION_SNR:
        return 0.0
    drop = _drop_at_ends(strip, track, heights / height, fwhm)
    if is_long:
        return snr if drop > 1 / 2 else 0.0
    # The tests that tell a short line from a galaxy or a chain of stars need more S/N.
    is_clear = snr > 4 * DETECTION_SNR and np.abs(sides).max() < height / 3
    return snr if is_clear and drop > _ABRUPT_END + CONFIRMATION_SNR / snr else 0.0


def _drop_at_ends(strip: Strip, track: Track, shares: Array, fwhm: float) -> float:
    """Return the mean drop in brightness across a line's ends.

    ``shares`` is each row's amplitude over the line's median amplitude. Where the data stop at an
    end, the drop is taken to be all of the brightness just inside it.
    """
    gap, span = fwhm * track.cosine / 2, max((track.last - track.first) / 6, 2)
    drops = []
    for outwards in (track.first - 0.5 - strip.rows, strip.rows - track.last - 0.5):
        inner, outer = (np.abs(sign * outwards - gap - span / 2) <= span / 2 for sign in (-1, 1))
        within, without = (np.nan_to_num(nan_median(shares[rows])) for rows in (inner, outer))
        # A star on an end hides how the line ends.
        if max(within, without) < 3 / 2:
            drops.append(within - without)
    return float(np.mean(drops or 1))
