"""Propose other models for the sources, and drop those that are no longer needed."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from saf_photutils._arrays import Array
from saf_photutils.engine import probes
from saf_photutils.engine.core.records import COHERENCE, ENVELOPE, PHOTONS
from saf_photutils.engine.priors import MODELLED_SNR, Priors
from saf_photutils.engine.scene import Scene, major_sigmas, pairs

# A model is replaced only if its rival wins by this Δχ². With less, the two take turns.
_HYSTERESIS = 2.0

# A source is kept down to this share of the S/N that admitted it. Higher makes it come and go.
_KEPT_SHARE = 0.85

# A source below this S/N is dropped if blending doubles its error. Less lets both halves of a
# significant source miss the usual cut; more merges real pairs.
RESOLVED_SNR = 5.0

# Of two sources of one sign within this many FWHM, one is dropped: an elongated source would fit as
# well. The second value applies once the template has been tested. More merges resolved pairs.
_RESOLUTIONS = (0.75, 0.3)

# An extended model is tried if a filter for wings predicts this share of its cost. More misses
# thin galaxies.
_HINT_SHARE = 0.35

# A source is not split after the first number of changes, and keeps its model after the second.
# Those that go on never settle.
_MOST_CHANGES = (4, 6)

# As the share of the bright sources that are extended rises between these two, a pair within up to
# this many FWHM counts as one galaxy. That fades out from this S/N of its fainter member to twice
# it. Less lists a lopsided galaxy twice; more merges stars.
_GALAXY_SHARES, _GALAXY_SIZE, _DOUBLE_SNR = (0.03, 0.07), 1.0, 20.0


def drop_unneeded(scene: Scene) -> int:
    """Drop the sources that are too weak, too close or too wide, but only one of each blend."""
    sources, plan = scene.sources, scene.plan
    if len(sources) == 0:
        return 0
    least = _KEPT_SHARE * np.sqrt(Priors(scene).of(sources, np.zeros(len(sources))))
    least[sources["has_colours"]] *= _KEPT_SHARE
    least = np.where(sources["inflation"] > 2, np.maximum(least, RESOLVED_SNR), least)
    is_free = (sources["core_radius"] == 0) & ~sources["is_forced"]
    is_judged = is_free & (sources["inflation"] > 0)
    is_weak = is_judged & (sources["snr"] < least)
    if plan.errors.gains.any() or plan.errors.envelope.any():
        # A source's own photon noise and template error widen its error, and never remove it.
        rows = np.flatnonzero(is_weak & (sources["snr"] > 1) & ~sources["has_colours"])
        moves = scene.evaluate(rows, omitted=PHOTONS | ENVELOPE)
        squares = np.square(moves["height"])
        if plan.calibration.is_counts:
            squares = moves["gain"] * moves["lone_variance"]
        sources["snr"][rows] = np.sqrt(np.maximum(squares, 0) / moves["variance"])
        is_weak[rows] = sources["snr"][rows] < least[rows]
    # A profile that fills the widest grid is the sky: a step, a ridge or a cloud.
    is_weak |= is_free & (major_sigmas(sources) > 0.48 * plan.tables.radii[-1])
    tree = scene.tree()
    blends = tree.query_pairs(
        2 * sources["fwhm"][~sources["is_extended"]].max(initial=0), output_type="ndarray"
    )
    blends = blends[is_free[blends[:, 0]] | is_free[blends[:, 1]]]
    strengths = np.where(
        is_free,
        np.abs(sources["height"]) * sources["fwhm"] ** (tree.m / 2) * sources["dilution"],
        np.inf,
    )
    strengths *= np.where(plan.seeks(sources["height"]), 1, 0.5)
    weak, strong = np.take_along_axis(
        blends, np.argsort(strengths[blends], axis=1, kind="stable"), 1
    ).T
    first, second = sources[weak], sources[strong]
    distances = np.linalg.norm(tree.data[weak] - tree.data[strong], axis=1) - second["core_radius"]
    widths = np.sort([first["fwhm"], second["fwhm"]], axis=0)
    is_tested = 1 - second["most_misfit"] / 0.3
    resolutions = np.interp(is_tested, (0, 0.7), _RESOLUTIONS)
    is_twin = distances < np.maximum(resolutions, _galaxy_size(scene, first["snr"])) * widths[1]
    # Outside a crowd, three like points this close are one source with a flat top.
    is_tile = (distances < _GALAXY_SIZE * widths[1]) & (3 * strengths[weak] > strengths[strong])
    n_links = np.bincount(blends[is_tile].ravel(), minlength=len(sources))
    is_tile &= (n_links[blends].min(axis=1) > 1) & plan.fits_sizes
    is_twin |= is_tile & (scene.noise.confusion_factors(scene.positions(first)) < 1.1)
    is_twin &= (
        (widths[1] < 2.5 * widths[0])
        & ~(first["is_extended"] | second["is_extended"])
        & ~second["is_forced"]
    )
    is_twin &= (first["is_foreign"] == second["is_foreign"]) & (
        first["height"] / second["height"] > -0.5
    )
    # Contaminants of different colours can share a place.
    is_twin &= ~first["holds_colours"] | (first["colours"] == second["colours"]).all(axis=1)
    is_weak[weak[is_twin & is_judged[weak]]] = True
    # The other may still get an extent and a profile, but must not be split again.
    sources["n_changes"][strong[is_twin]] = _MOST_CHANGES[0]
    is_blend = distances < 2 * widths[0]
    is_weak[strong[is_blend & is_weak[weak]]] = False
    sources["is_stale"][strong[is_blend & is_weak[weak]]] = True
    sources["is_stale"][weak[is_blend & is_weak[strong]]] = True
    scene.remove(np.flatnonzero(is_weak))
    scene.compact()
    return int(is_weak.sum())


def _galaxy_size(scene: Scene, snr: Array) -> Array:
    """Return the distance in FWHM within which a pair is more probably one lopsided galaxy.

    ``snr`` is that of the weaker of the two.
    """
    share = max(scene.plan.errors.n_resolved - 1, 0) / (scene.plan.errors.n_bright + 1)
    return np.interp(share, _GALAXY_SHARES, (0, _GALAXY_SIZE)) * np.clip(
        2 - snr / _DOUBLE_SNR, 0, 1
    )


def choose_models(scene: Scene, is_due: Array) -> int:
    """Try the rival models of the sources that are due, and return how many were taken."""
    sources = scene.sources
    is_due = is_due & (sources["core_radius"] == 0) & ~sources["is_forced"]
    is_due &= (sources["n_changes"] < _MOST_CHANGES[1]) & (
        scene.plan.seeks(sources["height"]) | sources["has_colours"]
    )
    if not is_due.any():
        return 0
    rivals = _Rivals(scene, np.flatnonzero(is_due))
    if scene.plan.fits_colours:
        rivals.try_changes(lambda s: np.ones(len(s), bool), _with_other_colours)
    if scene.plan.fits_sizes:
        rivals.try_extents()
        rivals.try_merges()
        rivals.try_profiles()
        rivals.try_changes(lambda s: _may_be_point(s, scene.plan.tables.fwhm), as_points)
        rivals.try_splits()
    scene.compact()
    return rivals.count


def as_points(sources: Array) -> Array:
    """Return extended sources as points of the same peak."""
    points = sources.copy()
    points["height"] *= points["dilution"]
    points["is_extended"] = points["has_sersic"] = False
    points["spread"] = points["sersic"] = points["metric"] = points["misfit"] = 0
    return points


def _with_other_colours(sources: Array) -> Array:
    sources["has_colours"] ^= True
    sources["colours"] = 1
    return sources


def _may_change_profile(sources: Array) -> Array:
    """Return which are Gaussians that could show wings, or have wings that may not be needed."""
    is_faint = sources["sersic"] * sources["snr"] < 60
    return np.asarray(
        sources["is_extended"] & np.where(sources["has_sersic"], is_faint, sources["snr"] > 8)
    )


def _with_other_profile(sources: Array) -> Array:
    sources["has_sersic"] ^= True
    sources["sersic"] = 0.5 * sources["has_sersic"]
    return sources


def _may_be_point(sources: Array, fwhm: float) -> Array:
    return np.asarray(
        sources["is_extended"] & ((sources["fwhm"] / fwhm - 1.03) * sources["snr"] < 12)
    )


class _Rivals:
    """One pass of model selection. A source that replaces a due one is due in its turn."""

    def __init__(self, scene: Scene, due: Array) -> None:
        self._scene, self._priors, self._due, self.count = scene, Priors(scene), due, 0
        self._due = due[np.argsort(-scene.sources["snr"][due], kind="stable")]
        self._is_hinted = np.zeros(len(scene.sources), bool)

    def _attempt(self, old: Array, rivals: list[Array], extents: Array | None = None) -> None:
        """Try to replace each row of the indices ``old`` with one or two rival records."""
        scene, priors = self._scene, self._priors
        if len(old) == 0:
            return
        formers = scene.sources[old[:, 0]]
        if extents is None and scene.plan.fits_sizes:
            extents = priors.of_extent(formers)
        costs = (
            _HYSTERESIS
            + sum(priors.of(each, extents) for each in rivals)
            - priors.of(formers, extents)
        )
        costs -= np.where(old[:, 1] < 0, 0, priors.of(scene.sources[old[:, 1]], extents))
        for each in rivals:
            each["n_changes"], each["chosen_noise"] = formers["n_changes"] + 1, 0
        new = pairs(*map(scene.append, rivals))
        is_taken = scene.attempt(old, new, costs, omitted=COHERENCE)["is_taken"]
        self.count += int(is_taken.sum())
        self._due = np.append(self._due, new[is_taken, 0])
        self._due = self._due[scene.sources["is_active"][self._due]]

    def try_changes(
        self, is_open: Callable[[Array], Array], change: Callable[[Array], Array]
    ) -> None:
        """Try ``change`` on each due source for which ``is_open`` holds."""
        rows = self._due[is_open(self._scene.sources[self._due])]
        self._attempt(pairs(rows), [change(self._scene.sources[rows])])

    def try_profiles(self) -> None:
        """Try a Gaussian for a Sérsic profile or the reverse, with any source at its centre."""
        scene = self._scene
        rows = self._due[_may_change_profile(scene.sources[self._due])]
        active = np.flatnonzero(scene.sources["is_active"] & (scene.sources["core_radius"] == 0))
        if len(rows) == 0:
            return
        positions = scene.positions()
        distances, nearest = map(np.asarray, KDTree(positions[active]).query(positions[rows], [2]))
        has_core = distances[:, 0] < scene.plan.tables.fwhm / 2
        cores, sources = active[nearest[has_core, 0]], scene.sources
        rivals = _with_other_profile(sources[rows])
        self._attempt(pairs(rows[has_core], cores), [rivals[has_core], sources[cores]])
        self._attempt(pairs(rows[~has_core]), [rivals[~has_core]])

    def try_extents(self) -> None:
        """Try a Gaussian profile for each point whose residual has wings."""
        scene = self._scene
        rows = self._due[~scene.sources["is_extended"][self._due]]
        sources = scene.sources[rows]
        positions, first = scene.positions(sources), scene.noise.maps[0]
        level, _, variance = scene.noise.local.at(positions, sources["fwhm"])
        noises = first.deviations(positions) / first.noise
        if not scene.plan.calibration.is_counts:
            noises *= np.sqrt(np.sqrt(level / variance))
        # A widening of 1% is the template's error, and its signal grows with the point's S/N.
        wings = (probes.widenings(scene, sources) - 0.01) * np.abs(sources["height"]) / first.noise
        hints = np.square(np.maximum(wings, 0) / noises) / _HINT_SHARE
        hints = np.maximum(hints, np.square(sources["misfit"] * sources["snr"]))
        rows, hints = rows[hints > MODELLED_SNR**2 / 2], hints[hints > MODELLED_SNR**2 / 2]
        extents = self._priors.of_extent(scene.sources[rows])
        rows, extents = rows[hints > extents], extents[hints > extents]
        rivals = scene.sources[rows]
        rivals["is_extended"] = True
        rivals["spread"] = np.outer(np.square(rivals["fwhm"] / 4), [1, 0, 1])
        rivals["height"] /= scene.completed(rivals)["dilution"]
        self._is_hinted = np.isin(np.arange(len(scene.sources)), rows)
        self._attempt(pairs(rows), [rivals], extents)

    def try_merges(self) -> None:
        """Try one extended source in place of a source and its nearest fainter neighbour."""
        scene, due = self._scene, self._due
        active = np.flatnonzero(scene.sources["is_active"])
        if len(active) < 2:
            return
        tree = KDTree(scene.rounded(scene.positions()[active]))
        centres = scene.rounded(scene.positions()[due])
        distances, nearest = map(np.asarray, tree.query(centres, range(2, min(len(active), 4) + 1)))
        own, others = scene.sources[due][:, np.newaxis], scene.sources[active[nearest]]
        reach = (
            np.where(own["is_extended"], 1.5, 2) * own["fwhm"]
            + major_sigmas(own[:, 0])[:, None] / 2
        )
        ratios = others["height"] / own["height"]
        is_partner = (
            (distances < reach)
            & (ratios > 0)
            & (ratios < 1)
            & (others["core_radius"] == 0)
            & ~others["is_forced"]
        )
        # A star that is far above an extended source's own light there is no part of it.
        is_partner &= (others["snr"] < 4 * own["snr"]) & (distances > 0)
        # Far from the centre, the cells are too wide to show what a point would lose.
        is_seen = distances < 2.5 * scene.plan.tables.fwhm
        is_partner &= is_seen | others["is_extended"] | (others["snr"] < RESOLVED_SNR)
        rows, ranks = np.nonzero(
            is_partner & (own["is_extended"] | (is_partner.cumsum(axis=1) == 1))
        )
        old = pairs(due[rows], active[nearest[rows, ranks]])
        first, second = scene.sources[old.T]
        extents = self._priors.of_extent(first)
        is_hinted = np.isin(old, np.flatnonzero(self._is_hinted)).any(axis=1)
        kept = (
            first["is_extended"]
            | second["is_extended"]
            | is_hinted
            | ((extents < MODELLED_SNR**2) & (first["snr"] > RESOLVED_SNR))
        )
        first, second, rivals = first[kept], second[kept], first[kept].copy()
        # The rival has the pair's flux, centroid and second moments.
        rivals["height"] += second["height"]
        shares, offsets = (
            second["height"] / rivals["height"],
            second["position"] - first["position"],
        )
        shares *= ~first["is_extended"] | second["is_extended"]
        rivals["position"] += shares[:, np.newaxis] * offsets
        moments = offsets[:, [1, 1, 2]] * offsets[:, [1, 2, 2]] * (1 - shares)[:, np.newaxis]
        rivals["spread"] += shares[:, np.newaxis] * (second["spread"] - first["spread"] + moments)
        rivals["is_extended"] = True
        self._attempt(old[kept], [rivals], extents[kept])

    def try_splits(self) -> None:
        """Try two points along the major axis of each thin extended source."""
        scene, fwhm = self._scene, self._scene.plan.tables.fwhm
        sources = scene.sources[self._due]
        minor = sources["spread"][:, ::2].sum(axis=1) - np.square(major_sigmas(sources))
        is_apart = 2 * major_sigmas(sources) > _galaxy_size(scene, sources["snr"] / 2) * fwhm
        is_apart &= sources["n_changes"] < _MOST_CHANGES[0]
        rows = self._due[sources["is_extended"] & (minor < fwhm**2 / 2) & is_apart]
        sources = scene.sources[rows]
        (yy, xy, xx), half = sources["spread"].T, major_sigmas(sources).clip(fwhm / 5, fwhm)
        angles = np.arctan2(2 * xy, xx - yy) / 2
        halves = [as_points(sources), as_points(sources)]
        for each, sign in zip(halves, (1, -1), strict=True):
            each["position"][:, 1:] = np.clip(
                scene.positions(each)
                + np.transpose(sign * half * [np.sin(angles), np.cos(angles)]),
                scene.patch.lower,
                scene.patch.upper - 1,
            )
            each["height"] = sources["height"] / 2
        self._attempt(pairs(rows), halves)
