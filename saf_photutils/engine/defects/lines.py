"""Fit and subtract bad columns and rows, satellite trails and streaks.

A *hint* is a candidate line segment (a `RIDGE` record) from a fast Radon transform of the image.
Each hint is followed to the line's ends (``tracks.py``), and the line is modelled as a profile
across the track times a brightness along it. A *sharp* line is narrower than the PSF.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import ndimage, special

from saf_photutils._arrays import Array, in_parts, nan_median, scatter
from saf_photutils.engine import tuning
from saf_photutils.engine.core import RIDGE, Ridges
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.defects.ledger import LINE, Ledger
from saf_photutils.engine.defects.tracks import (
    LONG_LINE,
    Strip,
    Track,
    followed,
    line_snr,
)

# The most passes over the image, which are needed since a line hides fainter ones beside it. A pass
# ends when the second number of hints in a row have given no line.
_MOST_PASSES, _MOST_FAILURES = 3, 6

# A line is at most the first number of FWHM wide. Its length is at least the second number times
# both its own width and the FWHM.
_WIDEST, _LEAST_LENGTH = 2.2, 4.0

# A line narrower than this fraction of the FWHM is sharp, and so cannot be a trail on the sky. A
# sharp line is left to the search for cosmic rays if it is oblique, or if it is positive and
# shorter than this many pixels.
_SHARP_WIDTH, _LONGEST_RAY = 0.65, 48

# An oblique line that is this many pixels wide is never taken for a cosmic ray, since a satellite
# trail can be much narrower than stars that are themselves trailed.
_WIDEST_RAY = 2.0

# The FWHM in pixels of the Gaussian with which one to three adjacent bad columns are followed.
_COLUMN_WIDTH = 1.8

# The pixels of a sharp line are masked where it exceeds this many times the noise, since their gain
# may be wrong as well as their offset.
_HIDDEN_SNR = 3.0

# A line brighter than this many times the noise gets a more finely sampled profile, since the error
# of interpolation then matters more than the noise.
_BRIGHT_SNR = 30.0

# The least fractional error of a line's model, and the fractional error at its ends. The second is
# large because the residual of a misplaced end is coherent over the area of a source.
_LEAST_ERROR, _END_ERROR = 0.03, 0.8

# If at least this many short lines share a direction and a length, they are trailed stars.
_TRAILED_COUNT = 3


@dataclass(frozen=True)
class _Line:
    """A fitted line: the indices of its pixels, and the model's value (``light``) in each."""

    pixels: tuple[Array, Array]
    light: Array
    #: The variance that the model's error adds to each pixel.
    variance: Array
    snr: float
    is_sharp: bool
    #: The vector from one end to the other, in pixels.
    span: Array


def remove_lines(
    patch: Patch,
    band: int,
    widths: tuple[float, float],
    noise: float,
    ledger: Ledger,
    edges: list[list[int]],
) -> None:
    """Subtract a band's lines, and add the errors of their models to its excess variance.

    ``widths`` holds the sources' mean and major-axis FWHM in pixels, and ``noise`` is a pixel's
    standard deviation. ``edges`` is the result of `suspect_edges`: the columns, and then the rows,
    after which the level may jump.
    """
    if band in patch.lines:
        for line in patch.lines[band]:
            _subtract(patch, band, line, noise, ledger)
        return
    patch.lines[band] = []
    mean_fwhm, fwhm = widths
    corner = np.array([side.start for side in patch.inside])
    is_taken = np.zeros(patch.shape, bool)
    for _ in range(_MOST_PASSES):
        values = patch.residual[band][patch.inside]
        hints = Ridges(values, mean_fwhm, tuning.HINT_SNR).hints()
        hints = hints[(hints["snr"] > 0) | (hints["snr"] < -tuning.DARK_HINT_SNR)]
        if any(edges):
            hints, edges = np.concatenate([hints, _between_edges(values, edges, noise)]), []
        if len(hints):
            # Skip hints on a line that was already subtracted, whose variance covers its residual.
            middles = np.rint((hints["start"] + hints["stop"]) / 2).astype(int) + corner
            hints = hints[~is_taken[tuple(middles.clip(0, np.subtract(patch.shape, 1)).T)]]
        if len(hints) == 0:
            return
        lines = _lines(patch.with_nan(band), hints, corner, max(fwhm, 1.5), noise)
        lines = [line for line in lines if not _is_trailed_star(line, lines, fwhm)]
        for line in lines:
            _subtract(patch, band, line, noise, ledger)
            is_taken[line.pixels] = True
        patch.lines[band] += lines
        if not lines:
            return


def _between_edges(values: Array, edges: list[list[int]], noise: float) -> Array:
    """Return a hint for each strip of up to three columns or rows between two suspect edges.

    The Radon transform can miss these, since its binning dilutes a single column. Their S/N is set
    to ±∞, which sorts them first and marks them as narrow.
    """
    hints = []
    for turn, view in enumerate((values, values.T)):
        for first, last in pairwise(sorted(edges[turn])):
            if last - first <= 3:
                rise = (view[:, first + 1] - view[:, first]).clip(-3 * noise, 3 * noise).sum()
                ends = np.array([[0, len(view) - 1], [(first + 1 + last) / 2] * 2]).T
                hints.append((*ends[:, :: 1 - 2 * turn], np.copysign(np.inf, rise)))
    return np.array(hints, RIDGE)


def _lines(image: Array, hints: Array, corner: Array, fwhm: float, noise: float) -> list[_Line]:
    """Return the lines fitted from the hints, strongest first, and subtract them from ``image``.

    ``corner`` is the offset from the hints' coordinates to those of ``image``.
    """
    hints = hints[np.argsort(-np.abs(hints["snr"]), kind="stable")]
    ends = np.stack([hints["start"], hints["stop"]], axis=1) + corner
    is_open, lines, failures = np.ones(len(hints), bool), [], 0
    while is_open.any() and failures < _MOST_FAILURES:
        number = int(is_open.argmax())
        is_transposed = bool(np.subtract(*np.abs(ends[number, 1] - ends[number, 0])) < 0)
        view, own = (image.T, ends[..., ::-1]) if is_transposed else (image, ends)
        rows, columns = own[number].T
        slope = (columns[1] - columns[0]) / (rows[1] - rows[0])
        first, last = np.sort(np.rint(rows).clip(0, len(view) - 1).astype(int)).tolist()
        path = np.array([slope, columns[0] - slope * rows[0]])
        start = Track(path, first, last, float(np.sign(hints["snr"][number])))
        width = min(fwhm, _COLUMN_WIDTH) if np.isinf(hints["snr"][number]) else fwhm
        track = followed(view, start, width)
        line = track and _fitted(view, track, (fwhm, width), noise)
        is_open[number] = False
        if line or width == fwhm:
            # Drop the other hints on this track. After a failure, keep those of the opposite sign,
            # since this hint may have been the filter's sidelobe beside a real line.
            is_spent = bool(line) | (hints["snr"] * start.sign > 0)
            is_open &= ~(is_spent & _lead_to(own.mean(axis=1), track or start, width))
        failures = 0 if line else failures + 1
        if line:
            view[line.pixels] -= line.light
            if is_transposed:
                line = replace(line, pixels=line.pixels[::-1], span=line.span[::-1])
            lines.append(line)
    return lines


def _lead_to(points: Array, track: Track, fwhm: float) -> Array:
    """Return which (row, column) points lie on a track, or on the filter's sidelobes beside it."""
    rows, columns = points.T
    is_beside = np.abs(np.polyval(track.path, rows) - columns) * track.cosine < 4 * fwhm
    return np.asarray(is_beside & (rows > track.first - 2 * fwhm) & (rows < track.last + 2 * fwhm))


def _fitted(image: Array, track: Track, widths: tuple[float, float], noise: float) -> _Line | None:
    """Return the model of the line on a track, or `None` if the track fails the tests for a line.

    The model is a profile across the track times a brightness along it. ``widths`` holds the
    sources' FWHM and the line's expected FWHM, in pixels.
    """
    fwhm, expected = widths
    if track.length < _LEAST_LENGTH * fwhm:
        return None
    ends = np.polyval(track.path, [track.first, track.last])
    is_aligned = abs(ends[1] - ends[0]) < 1
    if is_aligned:
        track = replace(track, path=np.array([0, ends.mean()]))
    strip = Strip.along(image, track, fwhm, int(min(track.length / 4, 12 * fwhm) + 2 * fwhm))
    if not (snr := line_snr(strip, track, expected)):
        return None
    taper = min(round(0.7 * fwhm * track.cosine), (track.last - track.first) // 4)
    on = strip.on(replace(track, first=track.first + taper, last=track.last - taper))
    knots, profile = _profile(strip, on, fwhm, noise, is_aligned=is_aligned)
    peak = profile.max()
    fine = np.interp(np.arange(knots[0], knots[-1], 0.1), knots, profile)
    width = 0.1 * np.count_nonzero(fine > peak / 2)
    is_sharp = width < np.clip(_SHARP_WIDTH * fwhm, 1.2, np.inf if is_aligned else _WIDEST_RAY)
    is_ray = not is_aligned or (track.length < _LONGEST_RAY and track.sign > 0)
    if not 0 < width < min(_WIDEST * fwhm, track.length / _LEAST_LENGTH) or (is_sharp and is_ray):
        return None
    across = np.interp(strip.distances, knots, profile, 0, 0)
    along, ends_taper = _brightness(strip, track, across, 0.01 if is_sharp else width, fwhm)
    light = across * along * ends_taper
    at_ends = across / peak * np.sqrt(ends_taper * (1 - ends_taper))
    is_lit = (np.abs(light) + peak * at_ends > 0.01 * noise) & np.isfinite(strip.values)
    left = (strip.values - light)[on]
    excess = scatter(left[light[on] > 0.7 * peak]) ** 2 - 1.2 * scatter(left[across[on] == 0]) ** 2
    variance = np.fmax(excess, (_LEAST_ERROR * peak) ** 2) * np.abs(light) / peak
    variance += np.square(_END_ERROR * peak * at_ends)
    rows = np.broadcast_to(strip.rows[:, np.newaxis], light.shape)
    return _Line(
        (rows[is_lit], strip.columns[is_lit]),
        track.sign * light[is_lit],
        variance[is_lit],
        track.sign * snr,
        bool(is_sharp),
        np.array([track.last - track.first, ends[1] - ends[0]]),
    )


def _profile(
    strip: Strip, on: Array, fwhm: float, noise: float, *, is_aligned: bool
) -> tuple[Array, Array]:
    """Return a line's cross-section: distances from the track, and the median value at each.

    ``on`` selects the strip's rows. The profile is 0 from the first point on each side of the peak
    that is below its standard error. ``is_aligned`` means that the line runs along a pixel axis.
    """
    values, distances = strip.values[on], strip.distances[on]
    if is_aligned:
        knots, profile, count = distances[0], nan_median(values.T), len(values)
    else:
        # Sort the pixels by distance into bins of equal count, and take each bin's medians.
        order = np.argsort(distances, axis=None)
        least = 8 if np.nanmedian(np.fmax.reduce(values, axis=1)) > _BRIGHT_SNR * noise else 3
        n_knots = int(np.ptp(distances) * np.clip(len(values) / (6 * fwhm), least, 12) / fwhm)
        knots, profile = in_parts(np.array([distances.take(order), values.take(order)]), n_knots)
        count = values.size // n_knots
    profile = np.nan_to_num(profile)
    centre = int(np.where(np.abs(knots) < fwhm, profile, -np.inf).argmax())
    is_faint = profile < 1.25 * noise / math.sqrt(count)
    is_faint[[0, -1]] = True
    first = np.flatnonzero(is_faint[: centre + 1])[-1]
    last = centre + np.flatnonzero(is_faint[centre:])[0]
    profile[: first + 1] = profile[last:] = 0
    return np.linspace(knots[0], knots[-1], len(knots)) if is_aligned else knots, profile


def _brightness(
    strip: Strip, track: Track, across: Array, width: float, fwhm: float
) -> tuple[Array, Array]:
    """Return the two factors by which a line's median profile, ``across``, varies along it.

    The first is each row's relative brightness, of shape (row, 1). The second is a taper, of shape
    (row, offset), which blurs both ends with a Gaussian whose FWHM is ``width``.
    """
    on, is_there = strip.on(track), np.isfinite(strip.values)
    norms = np.sum(is_there * across**2, axis=1)
    shares = np.nansum(strip.values * across, axis=1) / np.where(norms > 0, norms, np.nan)
    own, window = np.nan_to_num(shares[on], nan=1), int(10 * fwhm) | 1
    smooth = ndimage.median_filter(own, window, mode="mirror") if len(own) > window else 1 + 0 * own
    # Keep the running median only if it varies by more than noise, as for a tumbling satellite.
    if scatter(smooth) < 2.5 * scatter(np.diff(own)) / math.sqrt(window):
        smooth = np.ones(len(own))
    along = np.interp(strip.rows, strip.rows[on], ndimage.uniform_filter1d(smooth, window // 2))
    slope = np.polyval(np.polyder(track.path), strip.rows)[:, np.newaxis]
    rows = strip.rows[:, np.newaxis] + strip.distances * slope * track.cosine
    softness, taper = width * track.cosine / 2.355, np.ones(rows.shape)
    for sign, end in ((1, track.first - 0.5), (-1, track.last + 0.5)):
        near = np.abs(strip.rows - end) < 3 * softness + 1
        if np.isfinite(shares[near & ~on]).any():
            # Shift the end so that the model has the same flux as the data in the rows around it.
            surplus = np.nansum(shares[near] / along[near] - on[near])
            shift = np.clip(surplus, -1.5, 1.5) * (softness > 0.1)
            taper *= special.ndtr((sign * (rows - end) + shift) / softness)
    return along[:, np.newaxis], taper


def _is_trailed_star(line: _Line, lines: list[_Line], fwhm: float) -> bool:
    """Return whether a line is short, not sharp, and one of several with the same span."""
    length = float(np.linalg.norm(line.span))
    if line.is_sharp or length > LONG_LINE * fwhm:
        return False
    misses = [min(np.linalg.norm(line.span + s * other.span) for s in (-1, 1)) for other in lines]
    return bool(np.count_nonzero(np.less(misses, 0.25 * length)) >= _TRAILED_COUNT)


def _subtract(patch: Patch, band: int, line: _Line, noise: float, ledger: Ledger) -> None:
    """Subtract and record a line. Mask its bright pixels if it is sharp, else add its variance."""
    if len(line.light) == 0:
        return
    sizes = np.abs(line.light)
    peak = sizes.max()
    patch.residual[band][line.pixels] -= line.light
    is_listed = sizes > max(0.1 * peak, min(noise, 0.3 * peak))
    ledger.add(LINE, np.transpose(line.pixels)[is_listed], line.snr)
    if line.is_sharp:
        if (is_bad := is_listed & (sizes > _HIDDEN_SNR * noise)).any():
            patch.hide((band, *(at[is_bad] for at in line.pixels)))
    elif line.variance.max() > 0.1 * noise**2:
        patch.surplus_of(band)[line.pixels] += line.variance / noise**2
