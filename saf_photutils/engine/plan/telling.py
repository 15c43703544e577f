"""Choose the sources on which the photon noise and the template's error are measured."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from saf_photutils._arrays import Array
from saf_photutils.engine import tuning
from saf_photutils.engine.plan.clearing import Clearing

#: Blocks, each with some of its sources.
Chosen = list[tuple[Clearing, Array]]

# To find saturation, the misfits of this many times `TELLING_COUNT` sources are compared.
_COMPARED = 5


def brightest(blocks: list[Clearing], count: int = tuning.TELLING_COUNT) -> Chosen:
    """Return the brightest sources that have no saturated core."""
    strengths = []
    for block in blocks:
        sources = block.sources
        is_owned = block.patch.tile.holds(block.search.in_image(sources["position"]))
        strengths.append(block.strengths() * (is_owned & (sources["plateau"] == 0)))
    ordered = np.sort(np.concatenate(strengths))[-count:]
    least = max(ordered.min(initial=np.inf), tuning.TELLING_SNR)
    pairs = zip(blocks, strengths, strict=True)
    return [(block, block.sources[s >= least]) for block, s in pairs if np.any(s >= least)]


def sorted_out(blocks: list[Clearing]) -> tuple[Chosen, Chosen, float]:
    """Return the brightest unsaturated stars, the saturated ones, and the height that divides them.

    Saturation is recognised by a poor fit. The first list is empty if `brightest` needs no such
    selection.
    """
    bank = blocks[0].search.plan.bank
    if bank.has_ladder:
        return [], [], math.inf
    chosen = brightest(blocks, _COMPARED * tuning.TELLING_COUNT)
    rows = np.concatenate([block.search.scene.measure(own["index"])[0] for block, own in chosen])
    order = np.argsort(-np.abs(rows["height"]))
    # Noise alone makes this ratio of residual to height rise towards the faint end.
    misfits = (np.sqrt(np.nan_to_num(rows["reduced_chi2"])) / rows["plain_snr"])[order]
    n_saturated = _count_saturated(misfits)
    saturated, stars = order[:n_saturated], order[n_saturated:]
    height = abs(rows["height"][stars[0]]) if n_saturated else math.inf
    if bank.shape.is_learnt and len(stars) >= tuning.LEAST_STARS:
        # Stars fit a PSF that was learnt from them, and galaxies and cosmic rays do not.
        misfits = misfits[n_saturated:]
        stars = stars[misfits <= tuning.STELLAR_MISFIT * np.sort(misfits)[tuning.LEAST_STARS - 1]]
    elif not n_saturated:
        return [], [], math.inf
    return _first(chosen, stars), _first(chosen, saturated), float(height)


def _count_saturated(misfits: Array) -> int:
    """Return how many of the brightest sources fit far worse than fainter ones."""
    run = tuning.LEAST_TELLING
    if len(misfits) < 3 * run:
        return 0
    medians = np.median(sliding_window_view(misfits, 2 * run - 1), axis=1)
    limit = tuning.NONLINEAR_MISFIT * medians.min()
    if np.median(misfits[:run]) < 2 * limit:
        return 0
    # The cut with the most poor fits above it, and the fewest good ones.
    balance = np.cumsum(np.sign(misfits - limit)[: medians.argmin() + run])
    return max(int(balance.argmax()) + 1, run)


def _first(chosen: Chosen, rows: Array) -> Chosen:
    """Return the first `TELLING_COUNT` of ``rows``, which index all blocks' sources in sequence."""
    counts = [len(sources) for _, sources in chosen]
    is_kept = np.isin(np.arange(sum(counts)), rows[: tuning.TELLING_COUNT])
    parts = zip(chosen, np.split(is_kept, np.cumsum(counts)[:-1]), strict=True)
    return [(block, sources[own]) for (block, sources), own in parts if own.any()]
