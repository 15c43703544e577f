"""The cost of each model, -2 ln(prior probability), against which a move's Δχ² is weighed."""

import math
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from saf_photutils._arrays import Array
from saf_photutils.engine.scene import Scene

# A source of the sought sign costs the square of this, whatever the user's cut, so that rows do not
# depend on the cut. Lower subtracts noise; higher leaves blends unsplit.
MODELLED_SNR = 4.0

# The same for the other sign. Lower lets a negative and a positive source together mimic a misfit;
# higher leaves the sidelobes of real decrements in the maps.
UNSOUGHT_SNR = 6.5

# An extent costs this much more than a point where these shares of the bright sources are resolved.
# Less merges pairs, and takes one star in 500 for a galaxy; more splits galaxies.
_RESOLVED_SHARES, _EXTENT_COSTS = (0.0, 0.2, 0.7), (19.0, 12.0, 5.0)

# That cost is multiplied by 1 + (n / n₀)⁴ for n sources per FWHM², where blends are the rule. These
# are n₀ in the same cases.
_BLENDED_DENSITIES = (0.03, 0.08, 0.08)

# That adds at most this. More paves a bright, wide star with points; less merges a crowd's blends.
_MOST_CROWDING = 40.0

# A cloud has more knots than Gaussian noise has, and a source on it costs more to call extended: by
# up to this multiple. Less makes a flux depend on which knots the fit takes in.
_CLOUDY_FACTOR = 5.0

# The cost of a Sérsic index where no bright galaxy has one. It falls to 0 where all have.
# Less gives Gaussians noisy fluxes; more loses the wings of discs.
_SERSIC_COST = 5.0

# Sources are counted within this many FWHM for their density. Less is swayed by a galaxy's pieces.
_DENSITY_RADIUS = 12.0


def chance_chi2(sigmas: float, freedom: int) -> float:
    """Return the approximate χ², for ``freedom`` degrees, that is significant at ``sigmas``."""
    return (sigmas + math.sqrt(freedom) - 1) ** 2


def as_sigmas(chi2: Array, freedom: Array | int) -> Array:
    """Return the significance of a χ² in sigma: the inverse of `chance_chi2`."""
    return np.asarray(np.maximum(np.sqrt(np.maximum(chi2, 0)) - np.sqrt(freedom) + 1, 0))


class Priors:
    """The costs of models among a scene's present sources."""

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._centres = scene.rounded(scene.positions())
        is_bright = scene.sources["is_extended"] & (scene.sources["snr"] > 10 * MODELLED_SNR)
        self._winged_share = scene.sources["has_sersic"][is_bright].sum() / (is_bright.sum() + 2)

    @cached_property
    def tree(self) -> KDTree:
        """The sources, in the coordinates in which the template is round."""
        return KDTree(self._centres)

    def densities(self, sources: Array, radius: float = _DENSITY_RADIUS) -> Array:
        """Return the number of other sources per FWHM^ndim, within ``radius`` FWHM of each."""
        scene, ndim = self._scene, self._scene.patch.ndim
        centres, reach = scene.rounded(scene.positions(sources)), radius * scene.plan.tables.fwhm
        counts = self.tree.query_ball_point(centres, reach, return_length=True)
        ball = math.pi ** (ndim / 2) / math.gamma(ndim / 2 + 1) * radius**ndim
        return np.asarray(np.maximum(counts - 1, 0) / ball)

    def of_extent(self, sources: Array) -> Array:
        """Return what an extended model costs more than a point, at each source."""
        errors = self._scene.plan.errors
        share = (errors.n_resolved + 2 * _RESOLVED_SHARES[1]) / (errors.n_bright + 2)
        cost, density = (
            np.interp(share, _RESOLVED_SHARES, each) for each in (_EXTENT_COSTS, _BLENDED_DENSITIES)
        )
        crowding = (self.densities(sources) / density) ** 4
        crowding = np.minimum(cost * crowding, _MOST_CROWDING)
        return np.asarray(crowding + cost * (1 + _CLOUDY_FACTOR * self.cloud_shares(sources)))

    def cloud_shares(self, sources: Array) -> Array:
        """Return the share of a point's filtered variance that is cloud, around each source.

        It is read some way off, where the source's own residual does not raise it.
        """
        scene, zeros = self._scene, np.zeros(len(sources))
        level, cloud, variance = scene.noise.local.at(
            scene.positions(sources), zeros + scene.plan.tables.fwhm, zeros
        )
        # Noise that exceeds the spectrum's everywhere only shows that this is a first guess.
        level = np.fmax(level, scene.noise.ratio**2 - 1)
        return np.asarray((cloud > 0) * np.maximum(1 - level / variance, 0))

    def of(self, sources: Array, extents: Array | None = None) -> Array:
        """Return each source's cost. ``extents`` saves computing `of_extent` again."""
        plan = self._scene.plan
        costs = np.where(plan.seeks(sources["height"]), MODELLED_SNR, UNSOUGHT_SNR) ** 2
        costs[sources["is_foreign"]] = MODELLED_SNR**2
        costs += sources["has_colours"] * chance_chi2(
            MODELLED_SNR, max(len(plan.bank.weights) - 1, 1)
        )
        if (is_extended := sources["is_extended"]).any():
            extents = (
                self.of_extent(sources[is_extended]) if extents is None else extents[is_extended]
            )
            costs[is_extended] += (
                extents
                + _SERSIC_COST * (1 - self._winged_share) * sources["has_sersic"][is_extended]
            )
        return np.asarray(costs)
