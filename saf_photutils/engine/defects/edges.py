"""Find where the level jumps between adjacent columns: at a step, a bad column or a rim.

Edge x is the boundary between columns x and x + 1. The functions that use edges handle only these,
and are given the transposed image for those between rows.
"""

import math
from typing import NamedTuple

import numpy as np

from saf_photutils._arrays import Array, in_parts, nan_median, scatter
from saf_photutils.engine.core.scans import strongest_runs
from saf_photutils.engine.defects.robust import (
    CONFIRMATION_SNR,
    DETECTION_SNR,
    MAX_CANDIDATES,
    MAX_FAILURES,
    robust_mean,
    standardized,
)

# The level is compared over this many pixels on each side of an edge. With fewer, a few bad columns
# pass for a step; with more, the curvature of the sky does.
SIDE = 8

# The least length in pixels of a step or a bad column. Shorter ones are cosmic rays or the flanks
# of sources; a greater length misses small amplifiers.
MIN_RUN = 24

# The least jump that is sought, in standard deviations of one difference. Lower needs a longer run
# to detect any jump; higher leaves steps that give false sources under a wide PSF.
_MIN_JUMP = 0.25


class Edge(NamedTuple):
    """A run of ``rows`` in which the level jumps after column ``x``, with its `jumps_around`."""

    x: int
    rows: slice
    jumps: Array
    error: float


def find_edges(view: Array, noise: float) -> list[Edge]:
    """Return the edges at which the level jumps, strongest first."""
    if min(view.shape) < MIN_RUN:
        return []
    view = np.ascontiguousarray(view)
    differences = view[:, 1:] - view[:, :-1]
    # The differences two columns away give the local slope.
    slopes = np.empty_like(differences)
    np.add(differences[:, :-4], differences[:, 4:], out=slopes[:, 2:-2])
    slopes[:, :2], slopes[:, -2:] = 2 * differences[:, 2:4], 2 * differences[:, -4:-2]
    slopes *= -0.5
    slopes += differences
    scores = standardized(slopes, noise).clip(-2, 2, out=slopes)
    drift = max(_MIN_JUMP, CONFIRMATION_SNR * scatter(scores.mean(axis=0)))
    # The log-likelihood ratio for a jump of 2 · drift is 2 · drift · Σ (score - drift).
    least = DETECTION_SNR**2 / (4 * drift)
    rises = strongest_runs(np.subtract(scores, drift, out=differences), np.zeros(1), least)
    falls = strongest_runs(np.subtract(-drift, scores, out=differences), np.zeros(1), least)
    runs = np.concatenate([rises, falls])
    runs = runs[runs[:, 3] - runs[:, 2] >= MIN_RUN]
    edges: list[Edge] = []
    failures = 0
    for _, x, first, last, _ in runs[np.argsort(-runs[:, 4], kind="stable")].astype(int).tolist():
        jumps, error = jumps_around(view[first : last + 1], x, noise)
        failures = 0 if abs(jumps[SIDE - 1]) > DETECTION_SNR * error else failures + 1
        if failures == 0:
            edges.append(Edge(x, slice(first, last + 1), jumps, error))
        # A strong edge has a sidelobe on each side, which fails.
        if (
            failures > min(2 * len(edges), MAX_CANDIDATES) + MAX_FAILURES
            or len(edges) == MAX_CANDIDATES
        ):
            break
    return edges


def around_edge(rows: Array, x: int) -> Array:
    """Return the `SIDE` columns on each side of an edge as (column, row), NaN beyond the image."""
    window = np.full((2 * SIDE, len(rows)), np.nan, np.float32)
    first, start = max(x + 1 - SIDE, 0), max(SIDE - x - 1, 0)
    part = rows[:, first : x + 1 + SIDE].T
    window[start : start + len(part)] = part
    return window


def mean_levels(window: Array, noise: float) -> tuple[Array, float]:
    """Return the mean of each row of a window, less their median, and the error of one.

    The error includes the scatter between parts of the rows, which shows correlated noise.
    """
    means, errors = robust_mean(window, noise)
    parts = np.diff(in_parts(window, 4)).ravel()
    error = np.fmax(nan_median(errors), np.fmax(scatter(parts) / math.sqrt(8), scatter(means)))
    return np.nan_to_num(means - nan_median(means)), float(error)


def jumps_around(rows: Array, x: int, noise: float) -> tuple[Array, float]:
    """Return the jumps at the edges around edge ``x``, which is the middle one, and their error.

    They are mean differences between adjacent columns, less the local slope, and 0 without data.
    """
    return mean_levels(np.diff(around_edge(rows, x), axis=0), noise)
