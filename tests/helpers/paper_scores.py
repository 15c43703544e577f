"""Scores on the three simulations of Herranz et al. (2002). Tests and benchmarks share them."""

import numpy as np
from scipy.spatial import KDTree

from saf_photutils import ScaleAdaptiveFinder

# The paper's number of true detections at 5 sigma, by simulation. Our errors are averaged over the
# same number of our strongest true detections.
PAPER_COUNTS = {1: 59, 2: 38, 3: 48}


def match(found, truth):
    """Return the rows that are true, strongest first, and their sources."""
    found = found[np.argsort(-found["snr"])]
    distance, nearest = KDTree(np.column_stack([truth["x"], truth["y"]])).query(
        np.column_stack([found["x_centroid"], found["y_centroid"]])
    )
    close = np.flatnonzero(distance <= np.maximum(2, np.asarray(truth["scale"])[nearest]))
    rows = np.sort(close[np.unique(nearest[close], return_index=True)[1]])
    return found[rows], truth[nearest[rows]]


def search(sky, finder=ScaleAdaptiveFinder, *, known_spectrum=True, **settings):
    """Search a simulation at its own scales."""
    defaults = {"scales": sky.scales, "spectrum": sky.spectrum if known_spectrum else None}
    return finder(profile=sky.profile, **defaults | settings)(sky.image)


def score(found, truth, strongest):
    """Return the true and false counts, and the errors of the strongest true detections."""
    rows, sources = match(found, truth)
    counts = {"true": len(rows), "false": len(found) - len(rows)}
    rows, sources = rows[:strongest], sources[:strongest]
    errors = 100 * (rows["amplitude"] / sources["amplitude"] - 1)
    offsets = np.hypot(rows["x_centroid"] - sources["x"], rows["y_centroid"] - sources["y"])
    return counts | {
        "bias": np.mean(errors),
        "error": np.mean(np.abs(errors)),
        "radius_error": np.mean(np.abs(rows["scale"] - sources["scale"])),
        "offset": np.mean(offsets),
    }


def cramer_rao(sources, variance):
    """Return the least mean errors of unbiased fits to isolated X-ray clusters on white noise."""
    y, x = np.mgrid[-60:61, -60:61].reshape(2, -1)
    deviations = []
    for amplitude, core in zip(sources["amplitude"], sources["scale"], strict=True):
        # The source is A u^(-3/2). These are its derivatives by ln A, r_c, x and y.
        u = 1 + (x**2 + y**2) / core**2
        slope = 3 * u**-2.5 / core**2
        derivatives = amplitude * np.array([u**-1.5, slope * core * (u - 1), slope * x, slope * y])
        fisher = derivatives @ derivatives.T / variance
        deviations.append(np.sqrt(np.diag(np.linalg.inv(fisher))))
    amplitude, core, position, _ = np.mean(deviations, axis=0)
    # The mean size of a Gaussian error, in one dimension and in two.
    line, plane = np.sqrt(2 / np.pi), np.sqrt(np.pi / 2)
    return {
        "error": 100 * line * amplitude,
        "radius_error": line * core,
        "offset": plane * position,
    }
