"""Measure sources at positions that the user gives, in the same fit as the detected ones."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from saf_photutils._arrays import Array
from saf_photutils.engine.flags import SourceFlag
from saf_photutils.engine.measure import Columns, measure_sources, take
from saf_photutils.engine.scene import Scene
from saf_photutils.engine.search import LAST_PASSES, refit

# Given positions closer than this many FWHM are alternatives, and are measured one at a time.
# Less gives them useless errors; more keeps real neighbours from being fitted together.
_SAME_POSITION = 0.25

# A given position replaces a detection within this many FWHM or, if it is to be recentred, within
# the second many FWHM or the third many pixels. Farther detections are other sources.
_MATCHING = (0.75, 1.0, 2.5)

# A position needs this share of a source's information to be on data.
_LEAST_KEPT = 0.002


@dataclass(frozen=True)
class Targets:
    """Positions in the image and their scales. With ``recentres``, the fit may change both."""

    positions: Array
    scales: Array
    recentres: bool
    #: The significance of the upper limits of counts, or 0 for none.
    limit_sigma: float = 0.0


def measure_targets(scene: Scene, targets: Targets) -> list[Columns]:
    """Return the columns of the targets in the tile's core. "row" is each one's index."""
    patch, bank = scene.patch, scene.plan.bank
    local = targets.positions - patch.tile.start
    # Targets in the halo take part too, as the neighbours of those in the core.
    rows = np.flatnonzero(((local >= patch.lower - 0.5) & (local < patch.upper - 0.5)).all(axis=1))
    given = scene.points(local[rows], 1e-9, bank.to_steps(targets.scales[rows]))
    given["target"], given["is_forced"], given["is_pinned"] = rows, True, not targets.recentres
    match = _matches(scene, given, recentres=targets.recentres)

    def measured(indices: Array, own: Array) -> Columns:
        is_owned = patch.tile.holds(targets.positions[own])
        distinct, places = np.unique(indices[is_owned], return_inverse=True)
        columns = measure_sources(
            scene, distinct, are_pinned=not targets.recentres, limit_sigma=targets.limit_sigma
        )
        columns = take(columns, places) | {"row": own[is_owned]}
        # A recentred position may have left the artifact that it was given on.
        columns["flags"][scene.ledger.touches(local[own[is_owned]], 1)] |= SourceFlag.MASKED_CORE
        return take(columns, _can_be_measured(scene, columns))

    results = []
    if targets.recentres:
        results, given = [measured(match[match >= 0], rows[match >= 0])], given[match < 0]
    else:
        # Neighbours keep their detected positions, or they would move to absorb the light that a
        # misplaced target leaves.
        scene.sources["is_pinned"] = True
        kept = [
            "height",
            "spread",
            "sersic",
            "is_extended",
            "has_sersic",
            "core_radius",
            "wing_height",
            "has_colours",
            "colours",
        ]
        # A detection with several distinct positions on it is their blend, whatever its own model.
        is_distinct = _turns(scene.rounded(scene.positions(given)), given["fwhm"])[1] == 0
        counts = np.bincount(match[is_distinct] + 1, minlength=len(scene.sources) + 1)
        is_same = (match >= 0) & (counts[match + 1] <= 1)
        for name in kept:
            given[name][is_same] = scene.sources[name][match[is_same]]
        scene.remove(np.unique(match[match >= 0]))
    leaders, turns = _turns(scene.rounded(scene.positions(given)), given["fwhm"])
    for turn in range(turns.max(initial=-1) + 1):
        rivals = given["target"][np.isin(leaders, leaders[turns == turn])]
        scene.remove(
            np.flatnonzero(np.isin(scene.sources["target"], rivals) & scene.sources["is_active"])
        )
        scene.add(given[turns == turn])
        scene.compact()
        refit(scene, LAST_PASSES)
        indices = np.flatnonzero(np.isin(scene.sources["target"], given["target"][turns == turn]))
        results.append(measured(indices, scene.sources["target"][indices].astype(int)))
    return results


def _can_be_measured(scene: Scene, columns: Columns) -> Array:
    """Return which given positions have data, or lie under a defect and so get a flagged row."""
    is_seen = columns["kept"] > _LEAST_KEPT
    if is_seen.all() or not scene.ledger:
        return is_seen
    pixels = tuple(np.rint(columns["position"] - scene.patch.tile.start).astype(int).T)
    is_hidden = ~is_seen & scene.ledger.mask()[pixels] & ~scene.patch.lacks_data(pixels)
    columns["flags"][is_hidden] |= SourceFlag.MASKED_CORE
    return np.asarray(is_seen | is_hidden)


def _matches(scene: Scene, given: Array, *, recentres: bool) -> Array:
    """Return the index of the nearest detection within reach of each given position, or -1."""
    indices = np.flatnonzero(~scene.sources["is_foreign"])
    if len(indices) == 0:
        return np.full(len(given), -1)
    detected = scene.sources[indices]
    widths = np.where(detected["is_extended"], scene.plan.tables.fwhm, detected["fwhm"])
    reach = np.maximum(_MATCHING[1] * widths, _MATCHING[2]) if recentres else _MATCHING[0] * widths
    tree, ranks = (
        KDTree(scene.rounded(scene.positions(detected))),
        np.arange(1, min(len(detected), 4) + 1),
    )
    distances, nearest = map(np.asarray, tree.query(scene.rounded(scene.positions(given)), ranks))
    is_on = distances <= (reach + detected["core_radius"])[nearest]
    return np.where(
        is_on.any(axis=1), indices[nearest[np.arange(len(given)), is_on.argmax(axis=1)]], -1
    )


def _turns(positions: Array, widths: Array) -> tuple[Array, Array]:
    """Group coincident positions, which are measured one at a time.

    Return, for each position, the index of its group's first member and its rank in that group.
    """
    leaders, turns = np.arange(len(positions)), np.zeros(len(positions), int)
    tree, reaches = KDTree(positions), _SAME_POSITION * widths
    for row in np.flatnonzero(tree.query_ball_point(positions, reaches, return_length=True) > 1):
        if turns[row] == 0:
            near = np.array(tree.query_ball_point(positions[row], reaches[row], return_sorted=True))
            near = near[(near > row) & (turns[near] == 0)]
            leaders[near], turns[near] = row, np.arange(1, len(near) + 1)
    return leaders, turns
