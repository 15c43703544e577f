"""Find and subtract the trails of satellites and aircraft, and short streaks.

Candidates are straight runs of ridge-like bins in a binned image. Each is traced to its ends on the
pixels, and is modelled by its median profile across the track. What varies along it, as when a
satellite tumbles, counts as the error of that model.
"""

import math
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy import special

from saf_photutils._arrays import Array, in_parts, nan_median, scatter
from saf_photutils.engine.core.scans import strongest_runs
from saf_photutils.engine.defects.robust import (
    CONFIRMATION_SNR,
    DETECTION_SNR,
    MAX_FAILURES,
    MODEL_ERROR,
    sampled,
    standardized,
)
from saf_photutils.engine.defects.tracks import (
    LONG_LINE,
    MIN_LENGTH,
    WIDEST_TRAIL,
    Strip,
    Track,
    traced,
    trail_snr,
)

# The number of slopes that are tried within 45° of each axis. Fewer miss faint trails, which leave
# a straight run of bins sooner; more cost time.
_N_SLOPES = 25


@dataclass(frozen=True)
class Trail:
    """A fitted trail: its (pixel, axis) indices, and the model's value and variance in each."""

    pixels: Array
    light: Array
    variance: Array
    snr: float


def find_trails(image: Array, fwhm: float, major_fwhm: float, noise: float) -> list[Trail]:
    """Return the bright trails in an image that has NaN in its gaps, and which is overwritten."""
    ends, trails, failures = _candidates(image, fwhm, noise), [], 0
    spans, is_trail = [np.zeros(2)], [False]
    while len(ends) and failures < MAX_FAILURES:
        # In the transposed image, a line that is closer to the x axis is closer to the y axis.
        order = 1 if np.subtract(*np.abs(ends[0, 1] - ends[0, 0])) >= 0 else -1
        view, own = image.T if order < 0 else image, ends[..., ::order]
        rows, columns = own[0].T
        slope = (columns[1] - columns[0]) / (rows[1] - rows[0])
        start = Track(np.array([0, slope, columns[0] - slope * rows[0]]), *map(int, np.sort(rows)))
        track = traced(view, start, major_fwhm, noise)
        trail = track and _fitted(view, track, major_fwhm, noise)
        is_spent = _lie_on(own.mean(axis=1), start, major_fwhm)
        spans.append((track or start).span[::order])
        is_trail.append(bool(trail))
        if track and trail:
            is_spent |= _lie_on(own.mean(axis=1), track, major_fwhm)
            view[tuple(trail.pixels.T)] -= trail.light
            trails.append(replace(trail, pixels=trail.pixels[:, ::order]))
        ends, failures = ends[1:][~is_spent[1:]], 0 if trail else failures + 1
    return list(compress(trails, ~_are_trailed_stars(np.array(spans), major_fwhm)[is_trail]))


def _candidates(image: Array, fwhm: float, noise: float) -> Array:
    """Return the ends of the runs of ridge-like bins, as (run, end, axis), strongest first."""
    side = max(2, int(fwhm))
    height, width = (size // side * side for size in image.shape)
    found = [np.empty((0, 5))]
    if min(height, width) < 2 * MIN_LENGTH * side:
        return np.empty((0, 2, 2))
    binned = np.sum([image[i:height:side, :width] for i in range(side)], axis=0)
    binned = np.sum([binned[:, i::side] for i in range(side)], axis=0)
    for order, bins in ((1, binned), (-1, np.ascontiguousarray(binned.T))):
        tilts = bins[:, 4:] - bins[:, :-4]
        tilts -= np.nan_to_num(nan_median(sampled(tilts)))
        # A ridge stands above the higher of its two sides, once a plane is taken out.
        ridge = bins[:, 2:-2] - (bins[:, 4:] + bins[:, :-4] + np.abs(tilts)) / 2
        ridge = standardized(ridge, noise * side)
        # A trail goes on into the rows above and below at a like brightness, and a star does not.
        nearby = np.maximum(np.maximum(ridge[:, 2:], ridge[:, :-2]), ridge[:, 1:-1])
        lower, upper = np.minimum(nearby[2:], nearby[:-2]), np.maximum(nearby[2:], nearby[:-2])
        ridge = ridge[1:-1, 1:-1]
        is_even = (ridge < 3 * lower + DETECTION_SNR) & (upper < 3 * ridge + DETECTION_SNR)
        # With this drift, twice a run's sum is the log-likelihood ratio for a ridge of 2σ a bin.
        scores = ridge.clip(-1, CONFIRMATION_SNR) * is_even - 1
        runs = strongest_runs(scores, np.linspace(-1, 1, _N_SLOPES), DETECTION_SNR**2 / 4 - 2)
        rows = runs[:, 2:4]
        ends = np.stack([rows + 1, runs[:, 1:2] + runs[:, :1] * rows + 3], axis=2)[..., ::order]
        found.append(np.column_stack([ends.reshape(-1, 4), runs[:, 4]]))
    runs = np.concatenate(found)
    ends = runs[np.argsort(-runs[:, 4], kind="stable"), :4].reshape(-1, 2, 2)
    return np.asarray(ends * side + (side - 1) / 2)


def _lie_on(points: Array, track: Track, fwhm: float) -> Array:
    """Return which (row, column) points lie on a track."""
    rows, columns = points.T
    reach = WIDEST_TRAIL * fwhm
    is_beside = np.abs(np.polyval(track.path, rows) - columns) * track.cosine < reach
    return np.asarray(is_beside & (rows > track.first - reach) & (rows < track.last + reach))


def _fitted(image: Array, track: Track, fwhm: float, noise: float) -> Trail | None:
    """Return the model of the trail on a track, or `None` if it fails the tests for a trail."""
    if track.length < MIN_LENGTH * fwhm:
        return None
    strip = Strip.along(image, track, fwhm, int(min(track.length, LONG_LINE * fwhm) / 4 + 2 * fwhm))
    if not (snr := trail_snr(strip, track, fwhm, noise)):
        return None
    margin = min(round(fwhm * track.cosine), (track.last - track.first) // 4)
    on = replace(track, first=track.first + margin, last=track.last - margin).covers(strip.rows)
    knots, profile = _cross_section(strip, on, fwhm, noise)
    peak = profile.max()
    fine = np.linspace(knots[0], knots[-1], 100 * len(knots))
    width = np.ptp(knots) * np.mean(np.interp(fine, knots, profile) > peak / 2)
    # A short line that is much narrower than the PSF is left to the search for cosmic rays.
    least = 0 if track.length > LONG_LINE * fwhm else min(fwhm * 2 / 3, 2)
    if not least < width < min(WIDEST_TRAIL * fwhm, track.length / MIN_LENGTH):
        return None
    across = np.interp(strip.distances, knots, profile, 0, 0)
    taper = _taper(strip, track, width, len(image))
    light = across * taper
    left = (strip.values - light)[on]
    misfit = scatter(left[light[on] > peak / 2]) ** 2 - scatter(left[across[on] == 0]) ** 2
    # A misplaced end leaves a residual as high as the trail, and as wide as a source.
    variance = np.fmax(misfit, (MODEL_ERROR * peak) ** 2) * np.abs(light) / peak
    variance += across**2 * taper * (1 - taper)
    is_lit = (np.abs(light) + np.sqrt(variance) > MODEL_ERROR * noise) & np.isfinite(strip.values)
    if not is_lit.any():
        return None
    pixels = np.column_stack([strip.rows[np.nonzero(is_lit)[0]], strip.columns[is_lit]])
    return Trail(pixels, light[is_lit], variance[is_lit], snr)


def _cross_section(strip: Strip, on: Array, fwhm: float, noise: float) -> tuple[Array, Array]:
    """Return distances from the track, and the median value at each in the strip's rows ``on``.

    The profile is 0 from the first point on each side of the peak that is below its error.
    """
    values, distances = strip.values[on], strip.distances[on]
    # The bins have equal counts, and a whole number of them span a pixel. A bright trail gets more,
    # since the error of interpolation then matters more than the noise.
    snr = np.nan_to_num(nan_median(np.fmax.reduce(values, axis=1))) / noise
    per_pixel = int(np.clip(math.sqrt(max(snr, 0) * len(values)) / fwhm**2, 1, 4))
    order = np.argsort(distances, axis=None)
    ordered = np.array([distances.take(order), values.take(order)])
    knots, profile = np.nan_to_num(in_parts(ordered, per_pixel * values.shape[1]))
    centre = int(np.where(np.abs(knots) < fwhm, profile, -np.inf).argmax())
    is_faint = profile < noise * math.sqrt(per_pixel / len(values))
    is_faint[[0, -1]] = True
    profile[: np.flatnonzero(is_faint[: centre + 1])[-1] + 1] = 0
    profile[centre + np.flatnonzero(is_faint[centre:])[0] :] = 0
    return knots, profile


def _taper(strip: Strip, track: Track, width: float, n_rows: int) -> Array:
    """Return the factor, as (row, offset), that blurs a trail's ends by a FWHM of ``width``."""
    rows = strip.rows[:, np.newaxis] + strip.distances * track.slope * track.cosine
    # A trail that leaves the image has no end there.
    first = track.first - 1 / 2 if track.first > 0 else -np.inf
    last = track.last + 1 / 2 if track.last < n_rows - 1 else np.inf
    sigma = width * track.cosine / math.sqrt(8 * math.log(2))
    return np.asarray(special.ndtr(np.minimum(rows - first, last - rows) / sigma))


def _are_trailed_stars(spans: Array, fwhm: float) -> Array:
    """Return which tracks are short, and among three or more with the same vector end to end."""
    lengths = np.linalg.norm(spans, axis=1)
    misses = np.linalg.norm([spans[:, None] - spans, spans[:, None] + spans], axis=3).min(axis=0)
    return np.asarray((lengths < LONG_LINE * fwhm) & (np.sum(misses < lengths / 3, axis=0) >= 3))
