"""The search of one patch: detect, fit, select and update, until nothing changes."""

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine.bright import saturated_stars
from saf_photutils.engine.colours import add_contaminants, add_odd_colours
from saf_photutils.engine.core.records import COHERENCE
from saf_photutils.engine.defects.ledger import Ledger
from saf_photutils.engine.detect import Detector
from saf_photutils.engine.impostors import hide_impostors
from saf_photutils.engine.model.plan import Plan
from saf_photutils.engine.scene import Scene, imported, pairs
from saf_photutils.engine.select import RESOLVED_SNR, choose_models, drop_unneeded

# The most rounds of a search. Fewer miss a crowd's faint members; more are spent on a few sources.
MAX_ROUNDS = 5

# A round is quiet if it changes at most this share of the sources, and the noise is then kept. The
# search ends after two, or after one that added nothing above this S/N, as noise nearly does.
_QUIET, _FAINT_SNR = 0.05, 8.0

# Nor is an early round quiet if it refits a source of this S/N, whose residual was in the noise.
_DAZZLING_SNR = 300.0

# The most passes over the sources whose fits have not converged, in each round and at the end.
_ROUND_PASSES, LAST_PASSES = 2, 4

# A source is refitted, and its model chosen again, if the filtered residual there has changed by
# this many σ, or the noise by this share. More leaves blends biased; less only costs time.
_NOTABLE_PULL, _NOTABLE_NOISE = 0.5, 0.25


def search(scene: Scene, rounds: int = MAX_ROUNDS, least_shaped: float = 0.0) -> None:
    """Find a scene's sources. Those below the S/N ``least_shaped`` stay points."""
    detector, is_quiet = Detector(scene), False
    for number in range(rounds):
        scene.noise.update(scene.sources, scene.excess, is_quiet=is_quiet)
        is_modelled = number > 0 or bool(scene.sources["inflation"].any())
        scene.sources["is_stale"] |= has_changed(scene, "fitted")
        stale = np.abs(scene.sources["height"][scene.sources["is_stale"]])
        is_dazzled = np.any(stale > _DAZZLING_SNR * scene.noise.maps[0].noise)
        changes = refit(scene, 1)
        reshaped = reshape(scene, has_changed(scene, "chosen"), least_shaped)
        changes += reshaped + (add_contaminants(scene) if number == 0 else 0)
        if changes > _QUIET * len(scene.sources) or (len(scene.sources) and not is_modelled):
            scene.noise.refilter(are_wide=is_modelled and reshaped > 0)
        changes += detector.add_sources(may_extend=is_modelled)
        changes += add_odd_colours(scene) if number < 2 else 0
        changes += refit(scene, _ROUND_PASSES) + (hide_impostors(scene) if number == 0 else 0)
        was_quiet, is_quiet = is_quiet, changes <= _QUIET * len(scene.sources)
        is_quiet &= is_modelled or not scene.plan.fits_sizes
        is_quiet &= number > 1 or not is_dazzled
        if is_quiet and (was_quiet or detector.strongest < _FAINT_SNR):
            break
    # A new galaxy needs a few changes of model, and no map, to reach its best.
    for _ in range(_ROUND_PASSES):
        is_new = scene.sources["chosen_noise"] == 0
        scene.sources["chosen_noise"][is_new] = scene.sources["fitted_noise"][is_new]
        reshape(scene, is_new, max(least_shaped, RESOLVED_SNR))


def reshape(scene: Scene, is_due: Array, least_snr: float) -> int:
    """Choose the models of the due sources, refit their neighbours, and count the changes."""
    is_due &= scene.sources["is_extended"] | (scene.sources["snr"] > least_snr)
    count = choose_models(scene, is_due)
    return count and count + refit(scene, 1)


def open_scene(ledger: Ledger, saturated: Array, plan: Plan) -> Scene:
    """Return the scene of a patch whose defects are set aside, less its saturated stars."""
    scene = Scene(ledger, plan)
    scene.add(saturated_stars(scene, saturated))
    return scene


def resumed(ledger: Ledger, seeds: Array, plan: Plan) -> Scene:
    """Return a scene on a copy of a cleaned patch, less the sources of an earlier search."""
    scene = Scene(ledger.copy(plan.calibration), plan)
    scene.add(imported(seeds, scene.patch, plan))
    return scene


def refit(scene: Scene, passes: int) -> int:
    """Refit the stale sources from bright to faint, and return how many were then dropped."""
    count = 0
    for _ in range(passes):
        sources = scene.sources
        stale = np.flatnonzero(sources["is_stale"] & ~sources["is_unfitted"])
        if len(stale) == 0:
            break
        stale = stale[
            np.argsort(-np.abs(sources["height"] * sources["dilution"])[stale], kind="stable")
        ]
        scene.attempt(pairs(stale), pairs(stale), -np.inf, omitted=COHERENCE)
        count += drop_unneeded(scene)
    return count


def has_changed(scene: Scene, since: str) -> Array:
    """Return which sources' surroundings differ from when they were last "fitted" or "chosen"."""
    sources, maps = scene.sources, scene.noise.maps
    pulls, noises = np.zeros((len(sources), 4)), np.empty(len(sources))
    nearest = np.abs(np.log(np.divide.outer(sources["fwhm"], [m.fwhm for m in maps]))).argmin(
        axis=1
    )
    for number in np.unique(nearest).tolist():
        positions = scene.positions()[nearest == number]
        pulls[nearest == number, : 1 + positions.shape[1]] = maps[number].pulls(positions)
        noises[nearest == number] = maps[number].deviations(positions)
    # The pulls of a source that its model does not fit are large, and so are their changes.
    limits = _NOTABLE_PULL * (1 + (since == "chosen")) + 0.2 * np.abs(pulls).max(axis=1)
    is_changed = np.abs(pulls - sources[f"{since}_pulls"]).max(axis=1) > limits
    ratios = sources[f"{since}_noise"] / noises
    is_changed |= np.abs(ratios - 1) > _NOTABLE_NOISE
    sources[f"{since}_pulls"][is_changed], sources[f"{since}_noise"][is_changed] = (
        pulls[is_changed],
        noises[is_changed],
    )
    return np.asarray(is_changed)
