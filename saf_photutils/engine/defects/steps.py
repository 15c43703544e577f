"""Subtract the offsets between amplifiers, and the offsets of bad columns and rows."""

import math
from itertools import pairwise

import numpy as np

from saf_photutils._arrays import Array, in_parts, nan_median
from saf_photutils.engine.defects.edges import (
    MIN_RUN,
    SIDE,
    Edge,
    around_edge,
    jumps_around,
    mean_levels,
)
from saf_photutils.engine.defects.ledger import LINE, STEP, Artifact, in_quadrature, rectangle
from saf_photutils.engine.defects.robust import (
    CONFIRMATION_SNR,
    DETECTION_SNR,
    robust_mean,
    strongest_run,
)

# A step or a bad column is abrupt: just beside it, the level changes by less than this fraction of
# its height. Higher takes the flanks of galaxies; lower misses steps that resampling has smoothed.
_MAX_SPREAD = 0.25


def find_steps(image: Array, edges: dict[int, list[Edge]], noise: float) -> dict[int, list[int]]:
    """Return the candidate ``edges`` that are steps from one border or step to the next.

    The keys are 1 for the edges between columns, and -1 for those between rows.
    """
    views = {1: image, -1: image.T}
    steps = {key: sorted({e.x for e in edges[key] if _is_step(e.jumps, e.error)}) for key in views}
    for order in (1, -1, 1, -1):
        bands = np.split(views[order], np.add(steps[-order], 1).astype(int))
        steps[order] = [x for x in steps[order] if any(_crosses(band, x, noise) for band in bands)]
    return steps


def _is_step(jumps: Array, error: float) -> bool:
    """Return whether the level jumps abruptly at the middle edge, and keeps its new value."""
    height = jumps[SIDE - 1]
    if not abs(height) >= max(DETECTION_SNR * error, np.abs(jumps[SIDE - 2 : SIDE + 1]).max()):
        return False
    levels = np.cumsum([0, *jumps]).reshape(2, SIDE) / height
    sides, slack = nan_median(levels), _MAX_SPREAD + error / abs(height)
    return bool(
        min(sides[1] - sides[0], levels[1, -1] - levels[0, 0]) > 1 / 2
        and nan_median(np.abs(levels - sides[:, np.newaxis])).max() < slack
        and jumps[[SIDE - 3, SIDE + 1]].sum() / height < slack
    )


def _crosses(band: Array, x: int, noise: float) -> bool:
    """Return whether a step runs all the way across a band of rows."""
    if len(band) < MIN_RUN:
        return False
    jumps, error = jumps_around(band, x, noise)
    return _is_step(jumps, error) and _is_even(band, x, jumps[SIDE - 1])


def _is_even(rows: Array, x: int, height: float) -> bool:
    """Return whether a jump has a third of its height in each quarter of the rows."""
    differences = rows[:, x + 1] - rows[:, x]
    slope = np.nan_to_num(nan_median(np.diff(around_edge(rows, x), axis=0).ravel()))
    count = int(np.clip(len(rows) // MIN_RUN, 1, 4))
    return not np.any((in_parts(differences, count) - slope) / height < 1 / 3)


def subtract_step(view: Array, x: int, cuts: list[int], noise: float) -> Artifact | None:
    """Subtract the step at edge ``x`` from the columns after it.

    ``cuts`` holds the steps between rows. Each band of rows between them belongs to other
    amplifiers, and so has a height of its own.
    """
    has_step, scores = np.zeros(len(view), bool), []
    for first, last in pairwise([0, *(y + 1 for y in cuts), len(view)]):
        if len(band := view[first:last]) < SIDE:
            continue
        jumps, error = jumps_around(band, x, noise)
        height = jumps[SIDE - 1]
        if abs(height) > CONFIRMATION_SNR * error and _is_even(band, x, height):
            band[:, x + 1 :] -= height
            has_step[first:last] = True
            scores.append(height / error)
    if not scores:
        return None
    return Artifact(STEP, rectangle(np.flatnonzero(has_step), [x, x + 1]), in_quadrature(scores))


def subtract_column(view: Array, edge: Edge, fwhm: float, noise: float) -> Artifact | None:
    """Subtract the offsets of up to three bad columns beside an edge.

    Columns that are far off become NaN, since their gain may be wrong as well as their offset.
    """
    window = around_edge(view, edge.x)
    own = window[:, edge.rows]
    slope = np.nan_to_num(nan_median(nan_median(np.diff(own, axis=0))))
    window -= slope * np.arange(2 * SIDE, dtype=np.float32)[:, np.newaxis]
    offsets, error = mean_levels(own - nan_median(own.T), noise)
    peak = SIDE - 1 + int(abs(offsets[SIDE]) > abs(offsets[SIDE - 1]))
    height = offsets[peak]
    if not abs(height) > DETECTION_SNR * error:
        return None
    is_good = offsets / height < _MAX_SPREAD
    first, last = peak - is_good[peak::-1].argmax() + 1, peak + is_good[peak:].argmax()
    if not (0 < last - first <= 3 and first <= peak < last):
        return None
    beside = nan_median(window[[first - 2, first - 1, last, last + 1]].T)
    excess = np.sign(height) * (window[peak] - beside)
    level = min(abs(height) / 2, CONFIRMATION_SNR * noise)
    rows = strongest_run(excess.clip(-level, 3 * level) - level)
    length = np.count_nonzero(np.isfinite(excess[rows]))
    # A thin galaxy is as wide as the PSF, and so has about twice this much light beside it.
    flanks = 2 ** (-(2.0 ** (last - first + 1)) / fwhm**2) / 2 + noise / abs(height) / MIN_RUN**0.5
    if length < MIN_RUN or (height > 0 and offsets[[first - 1, last]].mean() > flanks * height):
        return None
    columns = np.arange(first, last) + edge.x + 1 - SIDE
    offsets = robust_mean(window[first:last, rows] - beside[rows], noise)[0]
    view[rows, columns] -= np.where(np.abs(offsets) > CONFIRMATION_SNR * noise, np.nan, offsets)
    snr = height / noise * math.sqrt(length)
    return Artifact(LINE, rectangle(np.arange(len(view))[rows], columns), float(snr))
