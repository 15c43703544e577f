"""Propose a new source at each peak of the filtered residual."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from saf_photutils._arrays import Array
from saf_photutils.engine.core.records import concatenated
from saf_photutils.engine.noise.filtered import FilteredMap, WideMap
from saf_photutils.engine.priors import MODELLED_SNR, UNSOUGHT_SNR, Priors
from saf_photutils.engine.scene import Scene, pairs
from saf_photutils.filters.templates import KERNEL_REACH

# Peaks are tried from this share of the S/N that a source needs, and from the second within
# `_LOBE_DISTANCE` FWHM of a source, whose fit has absorbed part of them. More loses sources.
_PEAK_SHARES, _LOBE_DISTANCE = (0.9, 0.65), 1.5

# A peak that has been tried is tried again if its S/N has risen by this factor.
_RETRY_FACTOR = 1.15

# Where no source may be extended, a companion costs this much more in a sparse field, since a
# slightly wide source gains nearly as much χ² as a pair. More leaves real pairs merged.
_COMPANION_COST = 25.0

# A lobe of a dipole has at least this share of the other's height. Less lets pairs of opposite sign
# mimic a source that is sharper than the template.
_DIPOLE_DEPTH = 0.6


class Detector:
    """Tries the peaks of a scene's maps, and remembers those that it has tried."""

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        #: The highest S/N among the sources that were last added.
        self.strongest = 0.0
        self._tried: dict[FilteredMap, tuple[Array, Array]] = {}

    def add_sources(self, *, may_extend: bool) -> int:
        """Try every new peak from the strongest down, and return how many became sources."""
        scene, priors = self._scene, Priors(self._scene)
        maps = scene.noise.every_map
        narrow = [each for each in maps if not isinstance(each, WideMap)]
        n_former = len(scene.sources)
        count = self._add_points(self._candidates(narrow, priors), priors)
        added = scene.sources[n_former:]
        self.strongest = added["snr"][added["is_active"]].max(initial=0)
        if may_extend and len(narrow) < len(maps):
            scene.compact()
            wide = [each for each in maps if isinstance(each, WideMap)]
            count += self._add_extended(self._candidates(wide, priors), Priors(scene))
        scene.compact()
        return count

    def _candidates(self, maps: Sequence[FilteredMap], priors: Priors) -> Array:
        """Return a record for each untried peak that no stronger one of another map repeats."""
        scene, parts = self._scene, []
        for each in maps:
            is_wide = isinstance(each, WideMap)
            floors = np.array(
                [
                    MODELLED_SNR
                    if sign in scene.plan.signs
                    else np.inf
                    if is_wide
                    else UNSOUGHT_SNR
                    for sign in (-1, 1)
                ]
            )
            floors[0] *= np.inf if scene.plan.calibration.is_counts else 1
            shares = (1.1, 1.1) if is_wide else _PEAK_SHARES
            lowest = np.where(floors == MODELLED_SNR, shares[priors.tree.n > 0], shares[0]) * floors
            positions, heights, snr = each.peaks(tuple(lowest))
            snr = np.abs(scene.noise.tail_snr(each, positions, snr))
            reach = _LOBE_DISTANCE * each.fwhm
            is_lobe = (
                priors.tree.query(scene.rounded(positions), distance_upper_bound=reach)[0] < reach
            )
            kept = snr > floors[(heights > 0).astype(int)] * np.where(is_lobe, shares[1], shares[0])
            kept[kept] = ~_are_troughs(scene, positions[kept], heights[kept], each.fwhm)
            kept[kept] = each.are_round(positions[kept])
            kept[kept] = self._are_new(each, positions[kept], snr[kept])
            records = scene.points(positions[kept], heights[kept], each.steps)
            records["snr"], records["fitted_noise"] = snr[kept], each.deviations(positions[kept])
            if each is scene.noise.sharp:
                records["fitted_noise"] = maps[0].deviations(positions[kept])
            if is_wide:
                records["is_extended"], variance = (
                    True,
                    (each.fwhm**2 - scene.plan.tables.fwhm**2) / 5.55,
                )
                records["spread"] = variance, 0, variance
                records["height"] /= 0.3 * scene.completed(records)["dilution"]
            parts.append(records)
        records = concatenated(parts)
        # The lobe of a dipole that is fitted first may absorb all of it, and must get the row.
        ranks = records["snr"] * np.where(scene.plan.seeks(records["height"]), 1, 0.8)
        records = records[np.argsort(-ranks, kind="stable")]
        if len(maps) > 1 and len(records) > 1:
            tree = KDTree(scene.positions(records))
            distances, others = tree.query(
                tree.data, range(2, min(len(maps), len(records) - 1) + 2)
            )
            reach = 0.5 * np.minimum(records["fwhm"][others], records["fwhm"][:, np.newaxis])
            is_copy = (distances < reach) & (others < np.arange(len(records))[:, np.newaxis])
            records = records[~is_copy.any(axis=1)]
        return records

    def _are_new(self, each: FilteredMap, positions: Array, snr: Array) -> Array:
        """Return which peaks have not been tried at about this S/N, and remember those."""
        former, levels = self._tried.get(each, (positions[:0], snr[:0]))
        reach = 0.4 * each.fwhm
        nearest = KDTree(former).query(positions, 2, distance_upper_bound=reach)[1]
        is_new = snr > _RETRY_FACTOR * np.append(levels, 0)[nearest].max(axis=1)
        self._tried[each] = np.vstack([former, positions[is_new]]), np.append(levels, snr[is_new])
        return np.asarray(is_new)

    def _proposed(self, records: Array, priors: Priors) -> tuple[Array, Array, Array, Array]:
        """Append candidates. Return their costs, indices, nearest sources and distances to them."""
        scene = self._scene
        distances, nearest = priors.tree.query(scene.rounded(scene.positions(records)))
        nearest = np.minimum(nearest, priors.tree.n - 1)
        return priors.of(records), scene.append(records), nearest, np.asarray(distances)

    def _add_points(self, records: Array, priors: Priors) -> int:
        """Try each record alone or, beside a source, together with it."""
        scene = self._scene
        if len(records) == 0:
            return 0
        costs, new, parents, distances = self._proposed(records, priors)
        near = scene.sources[parents]
        # A shallow trough beside a source is its misfit, and not the other lobe of a dipole.
        depths = -records["height"] / (near["height"] * near["dilution"])
        is_misfit = (
            (depths > 0) & (depths < _DIPOLE_DEPTH) & (distances < _LOBE_DISTANCE * near["fwhm"])
        )
        is_misfit &= ~scene.plan.seeks(records["height"])
        is_companion = (
            (distances < 2 * np.minimum(near["fwhm"], records["fwhm"]))
            & (near["core_radius"] == 0)
            & ~near["is_foreign"]
        )
        if not scene.plan.fits_sizes:
            ball = 5.0**scene.patch.ndim * (2, math.pi, 4.2)[scene.patch.ndim - 1]
            sparseness = np.clip(1 - priors.densities(records, 5) * ball / 4, 0, 1)
            costs += _COMPANION_COST * sparseness * (distances < _LOBE_DISTANCE * near["fwhm"])
        # On a cloud, a companion could as well be a knot.
        costs[is_companion] *= 1 + priors.cloud_shares(records[is_companion])
        parents = np.where(is_companion, parents, -1)
        kept = ~is_misfit
        records, parents, distances, near = (
            records[kept],
            parents[kept],
            distances[kept],
            near[kept],
        )
        costs, new, is_companion = costs[kept], new[kept], is_companion[kept]
        moves = scene.attempt(
            pairs(parents), np.where(is_companion[:, None], pairs(parents, new), pairs(new)), costs
        )
        # The structure of an extended source is no reason to lose a star on it.
        rows = (
            ~moves["is_taken"] & is_companion & near["is_extended"] & (distances > records["fwhm"])
        )
        scene.sources[new[rows]] = records[rows]
        again = scene.attempt(pairs(np.full(rows.sum(), -1)), pairs(new[rows]), costs[rows])
        return int(moves["is_taken"].sum() + again["is_taken"].sum())

    def _add_extended(self, records: Array, priors: Priors) -> int:
        """Try each record in place of any source at its centre, and then as a further one."""
        scene = self._scene
        if len(records) == 0:
            return 0
        costs, new, hosts, distances = self._proposed(records, priors)
        near = scene.sources[hosts]
        rows = (
            (distances < 0.35 * records["fwhm"])
            & (near["core_radius"] == 0)
            & (near["fwhm"] < records["fwhm"])
        )
        rows &= (near["height"] * records["height"] > 0) & ~near["has_sersic"]
        scene.sources["position"][new[rows]] = near["position"][rows]
        scene.sources["n_changes"][new[rows]] = near["n_changes"][rows] + 1
        moves = scene.attempt(
            pairs(hosts[rows]),
            pairs(new[rows]),
            np.maximum(costs[rows] - priors.of(near[rows]), MODELLED_SNR**2 / 2),
        )
        is_left = ~scene.sources["is_active"][new]
        scene.sources[new[is_left]] = records[is_left]
        again = scene.attempt(
            pairs(np.full(is_left.sum(), -1)), pairs(new[is_left]), costs[is_left]
        )
        return int(moves["is_taken"].sum() + again["is_taken"].sum())


def _are_troughs(scene: Scene, positions: Array, heights: Array, fwhm: float) -> Array:
    """Return which peaks of the unsought sign could be the sidelobes of a far higher one."""
    is_sought = scene.plan.seeks(heights)
    are_troughs = np.zeros(len(heights), bool)
    if is_sought.any() and not is_sought.all():
        reach, crests = KERNEL_REACH[scene.patch.ndim] * fwhm, np.abs(heights[is_sought])
        tree = KDTree(positions[is_sought])
        nearest = tree.query(positions[~is_sought], 4, distance_upper_bound=reach)[1]
        highest = np.append(crests, 0)[nearest].max(axis=1)
        are_troughs[~is_sought] = np.abs(heights[~is_sought]) < _DIPOLE_DEPTH * highest
    return are_troughs
