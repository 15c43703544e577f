"""The search of one patch: detect, fit, select and update, until nothing changes."""

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine.bright import saturated_stars
from saf_photutils.engine.colours import add_contaminants, add_odd_colours
from saf_photutils.engine.core.records import COHERENCE
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.defects.cleaning import set_defects_aside
from saf_photutils.engine.detect import Detector
from saf_photutils.engine.impostors import hide_impostors
from saf_photutils.engine.model.plan import Plan
from saf_photutils.engine.scene import Scene, imported, pairs
from saf_photutils.engine.select import choose_models, drop_unneeded

# The most rounds of a search. Fewer miss a crowd's faint members; more are spent on a few sources.
MAX_ROUNDS = 5

# A round is quiet if it changes at most this share of the sources, and the noise is then kept. The
# search ends after two, or after one that added nothing above this S/N, as noise alone does.
_QUIET, _FAINT_SNR = 0.05, 6.0

# The most passes over the sources whose fits have not converged, in each round and at the end.
_ROUND_PASSES, LAST_PASSES = 2, 4

# A source is refitted, and its model chosen again, if the filtered residual there has changed by
# this many σ, or the noise by this share. More leaves blends biased; less only costs time.
_NOTABLE_PULL, _NOTABLE_NOISE = 0.5, 0.25


def search(scene: Scene, rounds: int = MAX_ROUNDS, least_shaped: float = 0.0) -> bool:
    """Find a scene's sources, and return whether its last round changed nothing.

    The search ends after ``rounds`` rounds, unless many sources still await their best model.
    Sources below the S/N ``least_shaped`` stay points.
    """
    detector, is_quiet = Detector(scene), False
    for number in range(MAX_ROUNDS):
        scene.noise.update(scene.sources, scene.excess, is_quiet=is_quiet)
        is_modelled = number > 0 or bool(scene.sources["inflation"].any())
        scene.sources["is_stale"] |= has_changed(scene, "fitted")
        changes = refit(scene, 1)
        is_shaped = scene.sources["is_extended"] | (scene.sources["snr"] > least_shaped)
        reshaped = choose_models(scene, has_changed(scene, "chosen") & is_shaped)
        changes += reshaped + refit(scene, 1) + (add_contaminants(scene) if number == 0 else 0)
        if reshaped or (
            len(scene.sources) and (number == 0 or changes > _QUIET * len(scene.sources))
        ):
            scene.noise.refilter()
        changes += detector.add_sources(may_extend=is_modelled)
        changes += add_odd_colours(scene) if number < 2 else 0
        changes += refit(scene, _ROUND_PASSES) + (hide_impostors(scene) if number == 0 else 0)
        was_quiet, is_quiet = is_quiet, changes <= _QUIET * len(scene.sources) and number > 0
        is_new = scene.sources["is_extended"] & (scene.sources["chosen_noise"] == 0)
        if changes == 0 and (is_modelled or not scene.plan.fits_sizes):
            return True
        if is_quiet and (was_quiet or detector.strongest < _FAINT_SNR) and not is_new.any():
            break
        if number + 1 >= rounds and is_new.sum() <= len(is_new) / 5:
            break
    return False


def open_scene(patch: Patch, plan: Plan) -> Scene:
    """Return a patch's scene, without its defects, its saturated stars and the plan's seeds."""
    ledger, saturated = set_defects_aside(patch, plan.bank, plan.signs)
    scene = Scene(patch, plan, ledger)
    stars = saturated_stars(scene, saturated)
    if plan.seeds is None:
        scene.add(stars)
    else:
        seeds = imported(plan.seeds, patch, plan)
        scene.add(np.concatenate([stars, seeds[seeds["core_radius"] == 0]], dtype=stars.dtype))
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
    is_changed |= np.abs(sources[f"{since}_noise"] / noises - 1) > _NOTABLE_NOISE
    sources[f"{since}_pulls"][is_changed], sources[f"{since}_noise"][is_changed] = (
        pulls[is_changed],
        noises[is_changed],
    )
    return np.asarray(is_changed)
