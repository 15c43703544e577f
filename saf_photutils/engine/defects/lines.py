"""Bad columns and rows, satellite trails and streaks, which are fitted and subtracted."""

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

# Hints are taken again this many times, since a line hides fainter ones beside it. They are given
# up after this many in a row have come to nothing.
_MOST_PASSES, _MOST_FAILURES = 3, 6

# A line is at most this many FWHM wide, and at least this many of its own widths or FWHM long.
_WIDEST, _LEAST_LENGTH = 2.2, 4.0

# A line is sharper than any trail below this share of the FWHM. If it is also oblique, or bright
# and shorter than this many pixels, it is a cosmic ray.
_SHARP_WIDTH, _LONGEST_RAY = 0.65, 48

# No cosmic ray is this many pixels wide. A satellite stays sharp where the stars have trailed.
_WIDEST_RAY = 2.0

# The FWHM of the filter that follows one to three bad columns.
_COLUMN_WIDTH = 1.8

# The pixels of a sharp line are hidden from this many times the noise: their gain is in doubt too.
_HIDDEN_SNR = 3.0

# From this many times the noise, a profile's interpolation matters more than its noise.
_BRIGHT_SNR = 30.0

# The least error of a line's model, as a share of it, and that at its ends. The second is large
# since a misplaced end is coherent over a source's area.
_LEAST_ERROR, _END_ERROR = 0.03, 0.8

# This many short lines of one direction and one length are trailed stars.
_TRAILED_COUNT = 3


@dataclass(frozen=True)
class _Line:
    """A line's pixels in the patch, and its light there."""

    pixels: tuple[Array, Array]
    light: Array
    #: The variance that its errors add.
    variance: Array
    snr: float
    is_sharp: bool
    #: From one end to the other.
    span: Array


def remove_lines(
    patch: Patch,
    band: int,
    widths: tuple[float, float],
    noise: float,
    ledger: Ledger,
    edges: list[list[int]],
) -> None:
    """Subtract a band's lines, and add their errors to its variance.

    ``widths`` are the sources' mean and greatest FWHM. ``edges`` lists the columns, and then the
    rows, after which the level may jump.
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
            # What a line's model leaves is in its variance already.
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
    """Return a hint for each narrow band between two edges. Bins dilute a single column.

    Its S/N is infinite, which puts it first and marks it as narrow.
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
    """Return the lines that some hints lead to, and subtract them from the image."""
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
            # A hint that fails may be the dip beside a line of the other sign.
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
    """Return which hints lie on a track, or on the dips that a ridge filter makes beside it."""
    rows, columns = points.T
    is_beside = np.abs(np.polyval(track.path, rows) - columns) * track.cosine < 4 * fwhm
    return np.asarray(is_beside & (rows > track.first - 2 * fwhm) & (rows < track.last + 2 * fwhm))


def _fitted(image: Array, track: Track, widths: tuple[float, float], noise: float) -> _Line | None:
    """Return the line on a track: a profile across it, times a brightness along it.

    ``widths`` are the FWHM of the sources, and that which the line is expected to have.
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
    """Return distances across a line and its median there, as far as that is significant."""
    values, distances = strip.values[on], strip.distances[on]
    if is_aligned:
        knots, profile, count = distances[0], nan_median(values.T), len(values)
    else:
        # Equal numbers of pixels serve each knot, and lie within a fraction of a pixel.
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
    """Return a line's light over its median profile, and ends that are as soft as its sides."""
    on, is_there = strip.on(track), np.isfinite(strip.values)
    norms = np.sum(is_there * across**2, axis=1)
    shares = np.nansum(strip.values * across, axis=1) / np.where(norms > 0, norms, np.nan)
    own, window = np.nan_to_num(shares[on], nan=1), int(10 * fwhm) | 1
    smooth = ndimage.median_filter(own, window, mode="mirror") if len(own) > window else 1 + 0 * own
    # It follows a tumbling satellite, but not the noise.
    if scatter(smooth) < 2.5 * scatter(np.diff(own)) / math.sqrt(window):
        smooth = np.ones(len(own))
    along = np.interp(strip.rows, strip.rows[on], ndimage.uniform_filter1d(smooth, window // 2))
    slope = np.polyval(np.polyder(track.path), strip.rows)[:, np.newaxis]
    rows = strip.rows[:, np.newaxis] + strip.distances * slope * track.cosine
    softness, taper = width * track.cosine / 2.355, np.ones(rows.shape)
    for sign, end in ((1, track.first - 0.5), (-1, track.last + 0.5)):
        near = np.abs(strip.rows - end) < 3 * softness + 1
        if np.isfinite(shares[near & ~on]).any():
            # The end lies where the light around it balances.
            surplus = np.nansum(shares[near] / along[near] - on[near])
            shift = np.clip(surplus, -1.5, 1.5) * (softness > 0.1)
            taper *= special.ndtr((sign * (rows - end) + shift) / softness)
    return along[:, np.newaxis], taper


def _is_trailed_star(line: _Line, lines: list[_Line], fwhm: float) -> bool:
    length = float(np.linalg.norm(line.span))
    if line.is_sharp or length > LONG_LINE * fwhm:
        return False
    misses = [min(np.linalg.norm(line.span + s * other.span) for s in (-1, 1)) for other in lines]
    return bool(np.count_nonzero(np.less(misses, 0.25 * length)) >= _TRAILED_COUNT)


def _subtract(patch: Patch, band: int, line: _Line, noise: float, ledger: Ledger) -> None:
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
