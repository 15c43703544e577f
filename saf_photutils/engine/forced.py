"""Measure sources at positions that the user gives, in the same fit as the detected ones."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from saf_photutils._arrays import Array
from saf_photutils.engine import tuning
from saf_photutils.engine.core import SOURCE
from saf_photutils.engine.flags import SourceFlag
from saf_photutils.engine.measure import Columns, measure_sources, take
from saf_photutils.engine.search import Search


@dataclass(frozen=True)
class Targets:
    """Positions in the image and their scales. With ``recentres``, the fit may change both."""

    positions: Array
    scales: Array
    recentres: bool
    #: The significance of the upper limits of counts, or 0 for none.
    limit_sigma: float = 0.0


def measure_targets(search: Search, targets: Targets) -> list[Columns]:
    """Return the columns of the targets in the tile's core. "row" is each one's index."""
    patch, bank, scene = search.patch, search.plan.bank, search.scene
    local = targets.positions - patch.tile.start
    # Targets in the halo take part too, as the neighbours of those in the core.
    rows = np.flatnonzero(((local >= patch.lower - 0.5) & (local < patch.upper - 0.5)).all(axis=1))
    given = np.zeros(len(rows), SOURCE)
    given["position"][:, -patch.ndim :] = local[rows]
    given["steps"] = bank.to_steps(targets.scales[rows])
    rungs, members = np.unique(np.rint(given["steps"]).astype(int), return_inverse=True)
    given["fwhm"] = np.array([bank.rung(index).fwhm for index in rungs.tolist()])[members]
    detected = search.sources()
    match = _matches(search, detected, given, recentres=targets.recentres)
    indices = np.full(len(rows), -1)
    indices[match >= 0] = detected["index"][match[match >= 0]]

    def measured(chosen: Array) -> Columns:
        chosen = chosen[patch.tile.holds(targets.positions[rows[chosen]])]
        distinct, places = np.unique(indices[chosen], return_inverse=True)
        columns = measure_sources(
            search, distinct, are_pinned=not targets.recentres, limit_sigma=targets.limit_sigma
        )
        columns = take(columns, places) | {"row": rows[chosen]}
        # A recentred position may have left the artifact that it was given on.
        is_on_artifact = search.ledger.touches(local[rows[chosen]], 1)
        columns["flags"][is_on_artifact] |= SourceFlag.MASKED_CORE
        return columns

    if targets.recentres:
        results, waiting = [measured(np.flatnonzero(match >= 0))], np.flatnonzero(match < 0)
    else:
        # Neighbours keep their detected positions, or they would move to absorb the light that a
        # misplaced target leaves.
        scene.pin()
        scene.remove(indices[match >= 0])
        rivals = np.flatnonzero(match >= 0)
        rivals = rivals[(detected["is_extended"] + detected["plateau"])[match[rivals]] > 0]
        for name in ("height", "spread", "cusp", "is_extended", "plateau", "is_fixed"):
            given[name][rivals] = detected[name][match[rivals]]
        results, waiting = [], np.arange(len(rows))
    leaders, turns = _turns(_rounded(search, given[waiting]), given["fwhm"][waiting])
    occupants = np.full(len(waiting), -1)
    for turn in range(turns.max(initial=-1) + 1):
        chosen, places = waiting[turns == turn], leaders[turns == turn]
        scene.remove(occupants[places] if turn else [])
        added = scene.add(given[chosen], are_forced=True, are_pinned=not targets.recentres)
        indices[chosen] = occupants[places] = added
        search.settle(tuning.LAST_PASSES)
        search.reshape(may_extend=False)
        results.append(measured(chosen))
    return results


def _rounded(search: Search, sources: Array) -> Array:
    """Return positions in the coordinates in which the template is round."""
    return np.asarray(sources["position"][:, -search.patch.ndim :] @ search.plan.bank.rounding.T)


def _matches(search: Search, detected: Array, given: Array, *, recentres: bool) -> Array:
    """Return the index of the nearest detection within reach of each given position, or -1."""
    if len(detected) == 0:
        return np.full(len(given), -1)
    reach = tuning.REPLACING_WIDTHS * detected["fwhm"]
    if recentres:
        reach = np.maximum(tuning.RECENTRING_WIDTHS * detected["fwhm"], tuning.RECENTRING_PIXELS)
    ranks = np.arange(1, min(len(detected), 4) + 1)
    tree = KDTree(_rounded(search, detected))
    distances, nearest = map(np.asarray, tree.query(_rounded(search, given), ranks))
    is_on = distances <= (reach + detected["plateau"])[nearest]
    return np.where(is_on.any(axis=1), nearest[np.arange(len(given)), is_on.argmax(axis=1)], -1)


def _turns(positions: Array, widths: Array) -> tuple[Array, Array]:
    """Group coincident positions, which are measured one at a time.

    Return, for each position, the index of its group's first member and its rank in that group.
    """
    leaders, turns = np.arange(len(positions)), np.zeros(len(positions), int)
    tree, reaches = KDTree(positions), tuning.SAME_POSITION * widths
    for row in np.flatnonzero(tree.query_ball_point(positions, reaches, return_length=True) > 1):
        if turns[row] == 0:
            near = np.array(tree.query_ball_point(positions[row], reaches[row], return_sorted=True))
            near = near[(near > row) & (turns[near] == 0)]
            leaders[near], turns[near] = row, np.arange(1, len(near) + 1)
    return leaders, turns
