"""The brightest sources, which saturate or which the template does not fit."""

import numpy as np
from scipy.spatial import KDTree

from saf_photutils._arrays import Array
from saf_photutils.engine.scene import Scene, pairs

# A misfit that is left at the end is taken to be this many times what its core shows. Less leaves
# rows on the ripples around bright sources; more lowers the S/N of their real neighbours.
_MISFIT_MARGIN = 2.5

# That applies up to this share of a source's light. Beyond, it is not the template's error.
_TESTED_MISFIT = 0.05

# The misfit of a saturated star that cannot be fitted, as a share of the light on its core's rim.
# Less gives rows to its wings; more loses its neighbours.
_UNFITTED_MISFIT = 0.1

# The outline of a lone saturated core of this radius in FWHM places a star better than its wings.
_WIDE_CORE = 0.75

# A core is not lone beside one of this share of its radius. Less lets a small neighbour free a
# bright star to wander; more pins a blend's stars where their joint outline puts them.
_RIVAL_CORE = 1 / 3


def saturated_stars(scene: Scene, saturated: Array) -> Array:
    """Return the records of the stars that the defects' search has found under saturated cores."""
    stars = scene.points(saturated["position"], saturated["height"])
    stars["core_radius"], stars["is_unfitted"] = saturated["radius"], saturated["is_fixed"]
    stars["wing_height"] = stars["height"]
    stars["misfit"] = _UNFITTED_MISFIT * stars["is_unfitted"]
    gaps, others = KDTree(saturated["position"]).query(saturated["position"], [2, 3, 4])
    radii = stars["core_radius"][:, np.newaxis]
    is_rival = np.append(radii, 0)[others] > _RIVAL_CORE * radii
    is_round = ~np.any(is_rival & (gaps <= 2 * radii), axis=1)
    is_wide = stars["core_radius"] > _WIDE_CORE * stars["fwhm"]
    stars["is_pinned"] = stars["is_unfitted"] | (is_round & is_wide)
    return stars


def allow_for_misfits(scene: Scene) -> None:
    """Raise the variance around the strong points whose residual the search could not explain.

    Until now, a tested template's misfit was held low, so that companions would be found.
    """
    sources = scene.sources
    rows = np.flatnonzero((sources["misfit"] > 0) & (sources["most_misfit"] < _TESTED_MISFIT))
    size = len(scene.patch.bands) + 6
    moves = scene.attempt(
        pairs(rows), pairs(rows), np.inf, np.zeros((len(rows), size, size)), n_steps=0
    )
    shares = (
        _MISFIT_MARGIN
        * np.sqrt(moves["misfit_chi2"] * moves["lone_variance"])
        / np.abs(moves["height"])
    )
    raised = sources[rows]
    raised["misfit"] = np.clip(shares, raised["misfit"], _TESTED_MISFIT)
    scene.replace(rows, raised)
