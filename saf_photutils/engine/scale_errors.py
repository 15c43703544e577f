"""The likelihood of a fitted scale, as quadrature nodes for marginalising a flux over scale.

Under a beam, a source's shape changes ever less as its scale falls. The likelihood is then far from
Gaussian in ln(scale), and its curvature at a fit that came out small says nothing of the larger and
brighter sources that the data allows. It is nearly Gaussian in the angle z between the whitened
templates of two scales: Δχ² = (S/N)² sin²(Δz).
"""

import math

import numpy as np
from scipy import integrate

from saf_photutils._arrays import Array
from saf_photutils.filters.bank import FilterBank
from saf_photutils.filters.rungs import RUNG_STEP

# The number of nodes, and their range in standard deviations of z on either side of the fit.
_N_NODES, _REACH = 24, 4.0


def scale_nodes(bank: FilterBank, columns: dict[str, Array]) -> dict[str, Array]:
    """Return scales and their posterior weights as (source, node), for a prior flat in ln(scale).

    ``node_gains`` is the amplitude's error at each node over that at the reported scale, and
    ``node_amplitudes`` is the same ratio for the amplitude. ``ridge_slope`` is
    d ln(gain) / d ln(scale) at the reported scale, one value for each source.
    """
    fitted = columns["steps"]
    # The kernels of the largest scales are slow to design, so only those in reach are used.
    farthest = np.nanmax(fitted.clip(0) + _REACH * columns["log_scale_err"] / RUNG_STEP, initial=0)
    highest = min(bank.limits[1], farthest + 1)
    rungs = np.arange(math.floor(min(fitted.min(), 0) + 0.5), round(highest) + 1)
    rates, slopes = np.transpose([bank.rung(index).trade for index in rungs.tolist()])
    steps = np.linspace(min(fitted.min(), 0), highest, 10 * len(rungs))
    rates, slopes = np.exp(np.interp(steps, rungs, np.log(rates))), np.interp(steps, rungs, slopes)
    angles, logs = integrate.cumulative_trapezoid([rates, slopes], steps, initial=0)

    def at(places: Array, values: Array) -> Array:
        return np.asarray(np.interp(places, steps, values))

    reported = np.maximum(fitted, 0)
    # A neighbour may leave the scale less certain than the S/N alone implies.
    spreads = np.fmax(
        columns["fixed_err"] / np.maximum(np.abs(columns["amplitude"]), columns["fixed_err"]),
        np.minimum(at(fitted, rates) * columns["log_scale_err"] / RUNG_STEP, 1),
    )
    ends = np.interp(at(reported, angles) + np.outer([-_REACH, _REACH], spreads), angles, steps)
    lower, upper = np.maximum(ends, 0)[..., np.newaxis]
    nodes = lower + (upper - lower) * (np.arange(_N_NODES) + 0.5) / _N_NODES
    places = np.column_stack([reported, nodes])
    turns = np.clip(at(places, angles) - at(fitted, angles)[:, np.newaxis], -1.5, 1.5)
    chi2 = np.square(np.sin(turns[:, 1:]) / spreads[:, np.newaxis])
    weights = np.exp((chi2.min(axis=1, keepdims=True) - chi2) / 2)
    gains = np.exp(at(nodes, logs) - at(reported, logs)[:, np.newaxis])
    return {
        "node_scales": bank.to_scales(nodes),
        "node_weights": weights / weights.sum(axis=1, keepdims=True),
        "node_gains": gains,
        "node_amplitudes": gains * np.cos(turns[:, 1:]) / np.cos(turns[:, :1]),
        "ridge_slope": at(reported, slopes) / RUNG_STEP,
    }
